package group

import (
	"cmp"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Balancer gives jobs to members, for one goroutine. A message takes Steer, then Reserve
// if it has a key, then Deal for each group that it matches, then BeginRelease if it has a key, and then Finish.
type Balancer struct {
	table *Table
	batch *enqueue.Batch
	lock  sync.Locker // one of the table's read locks

	// Of the message in hand.
	Steering  Steering
	Only      *Only
	steered   bool
	pathEnded bool
	noting    noting
	releasing *release
	jobs      []Job

	// Scratch.
	members    []member
	candidates []candidate
	takers     []taker
	victims    []*Membership

	noLingerUntil time.Time
	leaving       string // the id of a member that has unsubscribed, which the Log may not know yet
}

// NewBalancer returns one that delivers through a batch.
func (t *Table) NewBalancer(batch *enqueue.Batch, readLock sync.Locker) Balancer {
	return Balancer{table: t, batch: batch, lock: readLock}
}

// Steer reads a message's steering, where that could matter.
func (b *Balancer) Steer(m *message.Message) (err error) {
	if len(m.Properties) == 0 {
		return nil
	}
	if t := b.table; t.count.Load() > 0 || t.tiered() {
		b.Steering, err = t.steering(m)
		b.steered = true
	}
	if only := OnlyOf(m); only != nil {
		b.Only, b.steered, err = only, true, cmp.Or(only.err, err)
	}
	return err
}

// Finish follows the routing of a message.
func (b *Balancer) Finish() {
	if b.steered {
		b.Steering, b.Only, b.steered, b.pathEnded, b.releasing = Steering{}, nil, false, false, nil
	}
}

// PathEnded tells whether the message in hand carries a reservation on, to a group that has no
// free member. Its publisher must learn of that even if another subscriber has taken it.
func (b *Balancer) PathEnded() bool { return b.pathEnded }

// OnTier tells whether the message in hand is for this broker's subscribers.
func (b *Balancer) OnTier() bool { return b.Steering.Reaches(b.table.tier) }

// OnTier tells whether a message is for this broker's subscribers.
func (t *Table) OnTier(m *message.Message) bool {
	if !t.tiered() {
		return true
	}
	steering, _ := t.steering(m)
	return steering.Reaches(t.tier)
}

// A broker that has no tier and no cluster leaves that property to the application.
func (t *Table) tiered() bool { return t.tier != "" || t.cluster != nil }

func (t *Table) steering(m *message.Message) (Steering, error) {
	steering, err := parseSteering(m.Properties)
	if !t.tiered() {
		steering.Tier = ""
	}
	return steering, err
}

// Deal gives the message in hand to one member of a group. The caller holds the read lock.
func (b *Balancer) Deal(g *Group, m *message.Message) {
	switch to, as, ok := b.choose(g, m, &b.Steering, m.Received); {
	case b.noting != noteNone && b.noteGroup(g, m, as.Online):
	case ok && (b.Steering.reserve == "" || as.ReservedFor != ""):
		b.table.renew(to, as.ReservedFor, m.Received)
		b.give(to, m, 0, m.Received)
	default:
		b.pathEnded = b.Steering.carried && b.Steering.reserve != ""
		b.dropUndealt(m)
	}
}

// choose returns the member for a message, and how it looked. The caller holds the read lock.
func (b *Balancer) choose(g *Group, m *message.Message, steering *Steering, now time.Time) (chosen member, as candidate, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.turn = (g.turn + 1) % (1 << 30)
	chosen, as, ok = b.chooseAmong(g, true, m, steering, now)
	if !as.Online || as.ReservedFor == "" {
		if id := b.table.awaited(g.filter, m, steering); id != "" && id != b.leaving {
			return member{}, candidate{}, false
		}
	}
	if as.Online || steering.needsOnline() {
		return chosen, as, ok
	}
	return b.chooseAmong(g, false, m, steering, now)
}

// offlineChoices is how many members are compared for a job that no connected one can take.
const offlineChoices = 16

func (b *Balancer) chooseAmong(g *Group, onlineOnly bool, m *message.Message, steering *Steering, now time.Time) (chosen member, as candidate, ok bool) {
	defer func() {
		clear(b.members)
		clear(b.candidates)
		b.members, b.candidates = b.members[:0], b.candidates[:0]
	}()
	anyIdleWillDo := steering.mode == soonest && steering.Key() == ""
	list, admitted := g.memberships, 0
	if onlineOnly {
		list = g.connected.list
	}
	inTurn(list, g.turn, onlineOnly, func(next member) (more bool) {
		if !b.table.reads(next, m) {
			return true
		}
		c := b.table.describe(next, m.Level, now)
		b.members, b.candidates = append(b.members, next), append(b.candidates, c)
		if !onlineOnly && steering.admits(&c) {
			admitted++
		}
		idle := anyIdleWillDo && c.Online && c.Ahead == 0 && steering.admits(&c)
		return !idle && admitted < offlineChoices
	})
	i := choose(b.candidates, steering, rand.Uint32())
	if i < 0 {
		return chosen, as, false
	}
	return b.members[i], b.candidates[i], true
}

// give offers a message to a member, and tells whether it was accepted. The caller holds the read lock.
func (b *Balancer) give(to member, m *message.Message, tries uint8, now time.Time) bool {
	d, g, queue, local := to.Delivery(m), to.Group, to.worker.queueFor(m.Level), to.worker.node == nil
	if tries > 0 || to.remote != nil {
		d.Via = &message.Via{IDs: d.Via.IDs, Share: g.filter, Tries: tries}
	}
	g.mu.Lock()
	if to.remote != nil {
		d.Via.Member, d.QoS = to.remote.ID, min(d.QoS, to.remote.QoS)
		to.remote.sent++
	}
	*to.given() = recent{to.given().value(g.fresh, now) + 1, now}
	noted := b.note(to, d)
	if g.mu.Unlock(); noted {
		return true
	}
	accepted := b.batch.Push(queue, d, now)
	if local {
		b.table.loadChanged(g)
	}
	if d.QoS > 0 {
		// Another member may have become free since the choice, and will not ask again.
		if load := queue.Load(len(b.table.Ledger.Levels) - 1); !load.Online || local && load.Room < 0 {
			if !load.Online {
				to.checkHolding()
			}
			b.table.unbalance(g, m.Level)
		}
	}
	return accepted
}
