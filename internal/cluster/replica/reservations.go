package replica

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	// A reservation is written for one part in so many longer than its term, so that most of its messages need no Renew.
	renewalParts = 8
	// registerPause follows an attempt to reserve a member that the log does not know yet, or any more.
	registerPause = 10 * time.Millisecond
)

// reservations is what a node keeps beside the machine's.
type reservations struct {
	changed  atomic.Uint64 // the index of the last batch that has made or freed one
	renewing sync.Map      // the ids of the members for which a Renew is on its way
}

func withSlack(term time.Duration) time.Duration { return max(term, term+term/renewalParts) }

// ReservedFor implements group.Reservations.
func (r *Replica) ReservedFor(id string, now time.Time) string {
	return r.machine().Reservation(id, now).Key
}

// ReservedIn implements group.Reservations.
func (r *Replica) ReservedIn(share, key string) string { return r.machine().ReservedIn(share, key) }

// ReservedMember implements group.Reservations.
func (r *Replica) ReservedMember(share, key string, m *message.Message) string {
	if to, found := r.machine().ReservedMember(share, key, m, time.Now()); found && r.mayRead(to, m) {
		return to.Header.ID
	}
	return ""
}

// Reserve implements group.Reservations.
func (r *Replica) Reserve(h group.Hold, term time.Duration, urgent bool) (granted bool) {
	done := make(chan bool, 1)
	r.enqueue(proposal{
		command: &machine.Reserve{Key: h.Key, Share: h.Share, Member: h.Member, Replaces: h.Replaces, Term: withSlack(term)},
		bytes:   len(h.Key) + len(h.Share),
		applied: func(o *machine.Outcome) { done <- !o.Stale }, abandoned: func(bool) { done <- false },
	}, urgent)
	if granted = <-done; !granted && r.NodeOf(h.Member) == "" {
		time.Sleep(registerPause)
	}
	return granted
}

// Renew implements group.Reservations.
func (r *Replica) Renew(id, key string, term time.Duration) {
	now := time.Now()
	if held := r.machine().Reservation(id, now); held.Key != key || held.Until.Sub(now) >= term {
		return
	}
	if _, begun := r.reservations.renewing.LoadOrStore(id, true); !begun {
		r.enqueue(proposal{
			command: &machine.Renew{Key: key, Member: id, Term: withSlack(term)}, bytes: len(key),
			applied:   func(*machine.Outcome) { r.reservations.renewing.Delete(id) },
			abandoned: func(bool) { r.reservations.renewing.Delete(id) },
		}, true) // behind a backlog it could come too late
	}
}

// Free implements group.Reservations.
func (r *Replica) Free(key string, shares, members []string, m *message.Message) (wait func() error) {
	done := make(chan error, 1)
	r.enqueue(proposal{
		command: &machine.Free{Key: key, Shares: shares, Members: members}, bytes: len(key),
		applied: func(*machine.Outcome) { done <- nil },
		abandoned: func(inDoubt bool) {
			if inDoubt && m.QoS == 2 {
				done <- errInDoubt
			} else {
				done <- errNoQuorum
			}
		},
	}, m.Level == 0)
	return func() error { return <-done }
}

// Spread implements group.Reservations.
func (r *Replica) Spread() { r.awaitOthers(r.reservations.changed.Load()) }
