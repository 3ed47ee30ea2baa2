package group

import (
	"iter"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	mostLevels = 10
	// pollPause is the time between looks at what changes with no event.
	pollPause = 100 * time.Millisecond
)

// surplus tells whether jobs of one level may be waiting at a member that cannot take them now.
// It counts, so that a search that finds nothing cannot hide a job that came meanwhile.
type surplus struct{ marked, cleared atomic.Uint64 }

func (s *surplus) likely() bool { return s.marked.Load() != s.cleared.Load() }

// mark notes that jobs of a level, and of those below it, may be waiting.
func (g *Group) mark(level int) {
	for ; level < mostLevels; level++ {
		g.surplus[level].marked.Add(1)
	}
}

// unbalance marks a group, and has its free members look for jobs in a moment.
func (t *Table) unbalance(g *Group, level int) {
	g.mark(level)
	t.rebalanceSoon(g)
}

func (t *Table) rebalanceSoon(g *Group) {
	if !g.rebalance.due.Load() { // spares the closure
		g.rebalance.after(pauseFor(g.connectedCount.Load()), func() { t.inBackground(func(b *Balancer) { b.fill(g, g.online(0)) }) })
	}
}

// TakeJobs fills a worker's window with the most urgent jobs that wait for the other
// members of its groups. Its dispatcher should be paused from when the room is made.
func (b *Balancer) TakeJobs(w *Worker) {
	for _, ms := range w.memberships {
		b.table.loadChanged(ms.Group)
		if b.fillMember(member{Membership: ms}); b.table.cluster != nil {
			b.linger(ms)
		}
	}
}

// taker is a member that has room.
type taker struct {
	member
	candidate
}

func (b *Balancer) fillMember(m member) { b.fill(m.Group, func(yield func(member) bool) { yield(m) }) }

// fill moves waiting jobs, most urgent first, to those of some members that have room.
func (b *Balancer) fill(g *Group, members iter.Seq[member]) {
	for level := range b.table.Ledger.Levels {
		if s := &g.surplus[level]; s.likely() {
			marked := s.marked.Load()
			switch b.fillLevel(g, members, level) {
			case control.NoSurplus:
				s.cleared.Store(marked)
			case control.OnDisk:
				b.table.rebalanceSoon(g)
			case control.Kept, control.Stolen:
			}
		}
	}
}

// fillLevel tells what is left waiting.
func (b *Balancer) fillLevel(g *Group, members iter.Seq[member], level int) (left control.Surplus) {
	b.lock.Lock()
	defer b.lock.Unlock()
	defer b.batch.Commit()
	defer func() { b.takers = slices.Delete(b.takers, 0, len(b.takers)) }()
	t, now, reserved := b.table, time.Now(), false
	g.mu.Lock()
	for m := range members {
		if as := t.describe(m, level, now); as.Online && as.Room > 0 && m.current() {
			b.takers, reserved = append(b.takers, taker{m, as}), reserved || as.ReservedFor != ""
		}
	}
	if len(b.takers) == 0 {
		left = control.Kept
	} else {
		b.victims = append(append(b.victims, g.connected.list...), g.holding.list...)
		defer func() { b.victims = slices.Delete(b.victims, 0, len(b.victims)) }()
	}
	g.mu.Unlock()
	for i, first := 0, rand.N(len(b.victims)+1); i < len(b.victims); i++ {
		if len(b.takers) == 0 {
			left = max(left, control.Kept)
			break
		}
		victim := b.victims[(first+i)%len(b.victims)]
		if w := victim.worker; w.node == nil || !w.queueFor(level).Load(level).Online {
			left = max(left, b.steal(victim, level, now))
			victim.checkHolding()
		}
	}
	if reserved && left != control.NoSurplus { // the reservation may time out
		g.expiryCheck.after(pollPause, func() { t.rebalanceSoon(g) })
	}
	return left
}

// steal moves one level's jobs from a member to the takers, and tells what is left there.
func (b *Balancer) steal(victim *Membership, level int, now time.Time) control.Surplus {
	var best int
	var keyed bool
	wanted := func(m *message.Message, offline bool) bool {
		steering, _ := b.table.steering(m)
		if best, keyed = -1, steering.Key() != ""; steering.binds() && !offline {
			return false
		}
		for i := range b.takers {
			t := &b.takers[i]
			qualifies := steering.admits(&t.candidate) || keyed && t.ReservedFor == steering.Key()
			if (best < 0 || t.Ahead < b.takers[best].Ahead) && t.worker != victim.worker && qualifies && b.table.reads(t.member, m) {
				best = i
			}
		}
		return best >= 0
	}
	from := victim.worker.queueFor(level)
	if victim.worker.keeper != nil && b.table.inMinority() { // a job would be with neither until there is a quorum
		return control.Kept
	}
	b.beginMove(victim.worker, from)
	defer b.endMove(victim.worker)
	for {
		d, found := from.Steal(level, victim.Group.filter, wanted)
		if found != control.Stolen {
			return found
		}
		if keyed { // it goes to its key's member, and may reserve any of the takers
			if b.table.loadChanged(victim.Group); b.place(d, true) != placed {
				b.putBack(victim.worker, from, d)
				return control.Kept
			}
			b.takers = slices.Delete(b.takers, 0, len(b.takers))
			b.table.rebalanceSoon(victim.Group)
			return control.Kept
		}
		t := &b.takers[best]
		t.Room, t.Ahead, t.Queue = t.Room-1, t.Ahead+1, t.Queue+1
		if b.table.loadChanged(victim.Group); !b.pass(t.member, d, now) {
			b.putBack(victim.worker, from, d)
			t.Room = 0
		}
		if t.Room == 0 {
			b.takers = slices.Delete(b.takers, best, best+1)
		}
	}
}
