package replica

import (
	"slices"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store"
)

// The rest of router.Keeper: the changes that a client makes to its persistent session.

// Subscribe implements router.Keeper.
func (j *journal) Subscribe(sub store.Subscription, added bool) *wire.Fault {
	r := j.replica
	switch {
	case !r.Available():
		return &wire.Fault{Code: wire.QuotaExceeded, Reason: noQuorumReason}
	case added && !r.hasMemory(machine.SubscriptionCost(sub.Filter)):
		return noMemory
	}
	j.changePending(func() { j.pending = append(j.pending, sub) })
	r.propose(proposal{command: &machine.Subscribe{Epoch: j.epoch, Subscription: sub}, bytes: len(sub.Filter), applied: func(*machine.Outcome) {
		j.changePending(func() { j.pending = j.pending[1:] })
	}})
	return nil
}

func (j *journal) changePending(change func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change()
	r := j.replica
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(j.pending) > 0 && r.byEpoch[j.epoch] != nil {
		r.subscribing[j] = struct{}{}
	} else {
		delete(r.subscribing, j)
	}
}

// backfill queues a retained message if a pending subscription matches it.
func (j *journal) backfill(m *message.Message, wakes *control.Wakes) {
	j.mu.Lock()
	pending := slices.Clone(j.pending)
	j.mu.Unlock()
	for _, sub := range pending {
		if sub.QoS > 0 && (!sub.NoLocal || m.Sender != j.connection.header.ID) && topic.Matches(sub.Filter, m.Topic) {
			j.offer(machine.DeliveryOf(m, sub), wakes)
			return
		}
	}
}

// Unsubscribe implements router.Keeper.
func (j *journal) Unsubscribe(filter string) {
	j.replica.propose(proposal{command: &machine.Unsubscribe{Epoch: j.epoch, Filter: filter}, bytes: len(filter)})
}

// Subscribed implements router.Keeper.
func (j *journal) Subscribed() *store.Commit {
	r := j.replica
	return j.commit(&machine.Check{Epoch: j.epoch}, func(commit *store.Commit) {
		index := r.machine().Index() + 1 // the batch in hand is later than any that is done
		go func() {
			r.awaitOthers(index)
			commit.End(0, nil)
		}()
	})
}

// Receive implements router.Keeper.
func (j *journal) Receive(id uint16) *store.Commit {
	return j.commit(&machine.Receive{Epoch: j.epoch, PacketID: id}, func(commit *store.Commit) { commit.End(0, nil) })
}

// Release implements router.Keeper.
func (j *journal) Release(id uint16) *store.Commit {
	return j.commit(&machine.Release{Epoch: j.epoch, PacketID: id}, func(commit *store.Commit) { commit.End(0, nil) })
}

// commit proposes a command whose answer cannot say no. If it fails, the connection ends.
func (j *journal) commit(command machine.Command, done func(*store.Commit)) *store.Commit {
	commit := store.Elsewhere(nil)
	fail := func(bool) { commit.End(0, errInDoubt) }
	j.replica.propose(proposal{command: command, abandoned: fail, applied: func(o *machine.Outcome) {
		if o.Stale {
			fail(false)
		} else {
			done(commit)
		}
	}})
	return commit
}
