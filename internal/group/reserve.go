package group

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// A worker's own node decides whom it is reserved for, or else the Log, so two keys can never hold it.

// mostAttempts bounds the members that one message asks in vain.
const mostAttempts = 256

// Reserve makes the reservations that the message in hand asks for in the groups that it
// matches. Those that it releases end at BeginRelease. No lock may be held.
func (b *Balancer) Reserve(groups []*Group, m *message.Message) {
	if reserve := b.Reservation(groups, m); reserve != nil {
		b.batch.Wakes.Flush() // earlier messages need not wait for the other nodes
		reserve()
	}
	b.ReleaseIn(groups, m)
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
	t, now := b.table, time.Now()
	to, as, ok := b.choose(g, m, &b.Steering, now)
	if t.log != nil && as.ReservedFor != "" { // a claim is not enough for an acknowledgement
		as.ReservedFor = t.log.ReservedFor(as.ID, now)
	}
	return to, ok && as.ReservedFor != b.Steering.reserve && !t.inMinority()
}

func (b *Balancer) reserve(g *Group, m *message.Message) {
	defer b.table.sync()
	g.reserving.Lock()
	defer g.reserving.Unlock()
	for range mostAttempts {
		h := b.table.newHold(g, b.Steering.reserve)
		if to, needed := b.toReserve(g, m); !needed || b.table.reserve(to, h, m.Level) {
			return
		}
	}
}

// reserve asks whoever decides for a member, and waits for the answer.
func (t *Table) reserve(m member, h Hold, level int) (granted bool) {
	if t.log == nil {
		return t.hold(m, h.Key, true)
	}
	h.Member = m.id()
	return t.log.Reserve(h, t.Reservation, level == 0)
}

// release is what a message is to free.
type release struct {
	key     string
	message *message.Message
	shares  []string
	holders []member
}

// ReleaseIn notes the groups that the message in hand matches, in case it releases a key. No lock may be held.
func (b *Balancer) ReleaseIn(groups []*Group, m *message.Message) {
	if b.Steering.release == "" || len(groups) == 0 {
		return
	}
	r := &release{key: b.Steering.release, message: m}
	b.lock.Lock()
	defer b.lock.Unlock()
	for _, g := range groups {
		r.shares = append(r.shares, g.filter)
		for to, as := range b.table.survey(g, g.online(0), 0) {
			if as.ReservedFor == r.key {
				r.holders = append(r.holders, to)
			}
		}
	}
	b.releasing = r
}

// BeginRelease follows the routing of a message, and precedes its entry in the Log. It returns the
// rest of the work of freeing its key's members, which is on the same terms as Reservation's, or nil if there is none.
func (b *Balancer) BeginRelease() func() error {
	t, r := b.table, b.releasing
	if r == nil || t.log == nil && r.holders == nil {
		return nil
	}
	wait := t.free(r)
	return func() error {
		err := wait()
		if err == nil {
			t.sync()
		}
		return err
	}
}

// free tells whoever decides of a release, or leaves that to the function that waits for the answer.
func (t *Table) free(r *release) (wait func() error) {
	if t.log == nil {
		return func() error {
			for _, m := range r.holders {
				t.hold(m, r.key, false)
			}
			return nil
		}
	}
	var ids []string
	for _, m := range r.holders {
		ids = append(ids, m.id())
	}
	return t.log.Free(r.key, r.shares, ids, r.message)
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
	switch {
	case key == "":
	case t.log != nil:
		t.log.Renew(m.id(), key, t.Reservation)
	case m.remote == nil:
		m.worker.extend(key, now.Add(t.Reservation))
		t.loadChanged(m.Group)
	}
}
