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
	if reserve := b.Reservation(groups, m); reserve != nil {
		b.batch.Wakes.Flush() // earlier messages need not wait for the other nodes
		reserve()
	}
	b.ReleaseIn(groups)
}

// Reservation returns the work of making those reservations, or nil if there is none.
// It may wait for other nodes, and any goroutine may do it.
func (b *Balancer) Reservation(groups []*Group, m *message.Message) func() {
	if b.Steering.reserve == "" {
		return nil
	}
	var needed []*Group
	for _, g := range groups {
		if _, free := b.toReserve(g, m); free {
			needed = append(needed, g)
		}
	}
	if needed == nil {
		return nil
	}
	own := b.table.NewBalancer(nil, b.lock)
	own.Steering = b.Steering
	return func() {
		for _, g := range needed {
			own.reserve(g, m)
		}
	}
}

// toReserve chooses a member for the message's key, unless one is tied to it, or none is free.
func (b *Balancer) toReserve(g *Group, m *message.Message) (to member, needed bool) {
	b.lock.Lock()
	defer b.lock.Unlock()
	to, as, ok := b.choose(g, m, &b.Steering, time.Now())
	return to, ok && as.ReservedFor == "" && !b.table.inMinority() // the majority may give the key to another
}

func (b *Balancer) reserve(g *Group, m *message.Message) {
	defer b.table.sync()
	g.reserving.Lock()
	defer g.reserving.Unlock()
	for range mostAttempts {
		if to, needed := b.toReserve(g, m); !needed || b.table.hold(to, b.Steering.reserve, true) {
			return
		}
	}
}

// ReleaseIn notes the groups that the message in hand matches, in case it releases a key.
func (b *Balancer) ReleaseIn(groups []*Group) {
	if b.Steering.release != "" {
		b.releasing = groups
	}
}

// TakeRelease relieves Finish of freeing the members that the message's key holds. It returns
// that work, which is on the same terms as Reservation's, or nil if there is none.
func (b *Balancer) TakeRelease() func() {
	if b.releasing == nil {
		return nil
	}
	var holders []member
	t, key := b.table, b.Steering.release
	b.lock.Lock()
	for _, g := range b.releasing {
		for m, as := range t.survey(g, g.online(0), 0) {
			if as.ReservedFor == key {
				holders = append(holders, m)
			}
		}
	}
	b.lock.Unlock()
	if b.releasing = nil; holders == nil {
		return nil
	}
	b.batch.Wakes.Flush() // the message need not wait for the other nodes
	return func() {
		for _, m := range holders {
			t.hold(m, key, false)
		}
		t.sync()
	}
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
	lock := t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	return t.holdHere(w, key, reserve)
}

// holdHere needs the read lock.
func (t *Table) holdHere(w *Worker, key string, reserve bool) bool {
	granted := w.hold(key, time.Now(), t.term(reserve))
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
