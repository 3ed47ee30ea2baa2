package group

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// A worker's own node decides whom it is reserved for, so two keys can never hold it.

// mostAttempts bounds the members that one message asks in vain.
const mostAttempts = 256

// Reserve makes the reservations that the message in hand asks for in the groups that it
// matches. Those that it releases end at Finish. No lock may be held.
func (b *Balancer) Reserve(groups []*Group, m *message.Message) {
	for i := 0; b.Steering.reserve != "" && i < len(groups); i++ {
		b.reserve(groups[i], m)
	}
	if b.Steering.release != "" {
		b.releasing = groups
	}
}

// reserve ties a member of a group to the message's key, unless one is, or none is free.
func (b *Balancer) reserve(g *Group, m *message.Message) {
	choose := func() (to member, needed bool) {
		b.lock.Lock()
		defer b.lock.Unlock()
		to, as, ok := b.choose(g, m, &b.Steering, time.Now())
		return to, ok && as.ReservedFor == "" && !b.table.inMinority() // the majority may give the key to another
	}
	if _, needed := choose(); !needed {
		return
	}
	b.batch.Wakes.Flush() // earlier messages need not wait for the other nodes
	defer b.table.sync()
	g.reserving.Lock()
	defer g.reserving.Unlock()
	for range mostAttempts {
		if to, needed := choose(); !needed || b.table.hold(to, b.Steering.reserve, true) {
			return
		}
	}
}

// release frees the members that the message's key held.
func (b *Balancer) release() {
	for _, g := range b.releasing {
		var holders []member
		b.lock.Lock()
		for m, as := range b.table.survey(g, g.online(0), 0) {
			if as.ReservedFor == b.Steering.release {
				holders = append(holders, m)
			}
		}
		b.lock.Unlock()
		for _, m := range holders {
			b.batch.Wakes.Flush()
			b.table.hold(m, b.Steering.release, false)
			b.table.sync()
		}
	}
	b.releasing = nil
}

func (t *Table) term(reserve bool) time.Duration {
	if reserve {
		return t.Reservation
	}
	return 0
}

// hold asks a member's node to reserve it, or to release it.
func (t *Table) hold(m member, key string, reserve bool) (granted bool) {
	if m.remote == nil {
		return t.Hold(m.worker, key, reserve)
	}
	granted = m.worker.node.Hold(m.remote.id, key, reserve)
	m.Group.mu.Lock()
	defer m.Group.mu.Unlock()
	// Until its node describes it again.
	if m.remote.Held, m.remote.heldUntil = key, time.Now().Add(t.term(reserve)); !granted {
		m.remote.Held, m.remote.heldUntil = "\x00another", time.Now().Add(time.Second)
	}
	return granted
}

// Hold reserves a worker of this node for a key, or releases it, and tells whether it could.
func (t *Table) Hold(w *Worker, key string, reserve bool) bool {
	granted, lock := w.hold(key, time.Now(), t.term(reserve)), t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	for _, ms := range w.memberships {
		t.rebalanceSoon(ms.Group)
		t.changed(ms.Group)
	}
	return granted
}

// renew extends a reservation that is in use.
func (t *Table) renew(m member, key string, now time.Time) {
	if key != "" && m.remote == nil {
		m.worker.extend(key, now.Add(t.Reservation))
		t.loadChanged(m.Group)
	}
}
