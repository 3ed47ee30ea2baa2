package group

import (
	"cmp"
	"iter"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// staleHalfLife is how fast the messages that a member was given stop counting against its numbers.
const staleHalfLife = 100 * time.Millisecond

// Group is the members of one shared subscription.
type Group struct {
	filter      string
	memberships []*Membership // one for each other node stands for all its members

	size           atomic.Int32 // of the members on this node
	connectedCount atomic.Int32 // the length of connected
	surplus        [mostLevels]surplus
	reserving      sync.Mutex

	// Each is due at most once at a time.
	rebalance, expiryCheck, numbersUpdate, loadUpdate, qos0Check debounce

	mu        sync.Mutex
	turn      int
	fresh     time.Time // when a member last reported
	connected roster    // with the other nodes
	holding   roster    // offline, and perhaps with jobs
}

// debounce runs a task after a delay, unless it is due already.
type debounce struct{ due atomic.Bool }

func (d *debounce) after(delay time.Duration, task func()) {
	if !d.due.Swap(true) {
		time.AfterFunc(delay, func() {
			d.due.Store(false)
			task()
		})
	}
}

// pause spaces out the work that grows with a group.
func (g *Group) pause() time.Duration { return pauseFor(g.size.Load()) }

func pauseFor(members int32) time.Duration {
	return 2*time.Millisecond + time.Duration(members)*50*time.Microsecond
}

// member is a worker here, or one behind another node's subscription.
type member struct {
	*Membership
	remote *remoteWorker // or nil
}

// reads tells whether a member may be sent a message.
func (t *Table) reads(to member, m *message.Message) bool {
	if to.remote == nil {
		return to.Wants(m)
	}
	return to.remote.access(t.rules.Load()).MayRead(m.Topic)
}

// recent counts messages, and forgets them as they age.
type recent struct {
	count float64
	at    time.Time
}

func (r *recent) value(fresh, now time.Time) float64 {
	if r.count == 0 || r.at.Before(fresh) {
		return 0
	}
	return r.count * math.Exp2(-float64(max(now.Sub(r.at), 0))/float64(staleHalfLife))
}

func (m member) given() *recent {
	if m.remote != nil {
		return &m.remote.recent
	}
	return &m.recent
}

func (m member) id() string {
	if m.remote != nil {
		return m.remote.id
	}
	return m.worker.id
}

// describe tells how a member looks to a message of one level. The caller holds the same locks.
func (t *Table) describe(m member, level int, now time.Time) candidate {
	as := candidate{ID: m.worker.id, Tier: t.tier, Recent: m.given().value(m.Group.fresh, now)}
	if m.worker.node == nil {
		load, coming := m.worker.queue.Load(level), int(m.worker.coming.Load())
		as.Online, as.Queue, as.Ahead, as.Room = load.Online, load.Queue+coming, load.Ahead+coming, load.Room-coming
		as.Numbers, as.ReservedFor, _ = m.worker.state(now)
	} else if as.Tier = m.worker.node.Tier(); m.remote != nil {
		m.remote.describe(&as, level, now)
	}
	if claim := *m.lastClaim(); claim != nil {
		as.ReservedFor = claim.key
	} else if t.log != nil {
		as.ReservedFor = cmp.Or(t.log.ReservedFor(as.ID, now), as.ReservedFor) // or its own node's claim
	}
	return as
}

// survey yields some of a group's members and how each looks, under the group's lock. The caller holds the read lock.
func (t *Table) survey(g *Group, members iter.Seq[member], level int) iter.Seq2[member, candidate] {
	return func(yield func(member, candidate) bool) {
		g.mu.Lock()
		defer g.mu.Unlock()
		for m := range members {
			if !yield(m, t.describe(m, level, time.Now())) {
				return
			}
		}
	}
}
