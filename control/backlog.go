package control

import (
	"cmp"
	"slices"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/pqueue"
)

// entry is a delivery that a session has accepted.
type entry struct {
	message.Delivery
	order     uint64 // rises with each entry of the session
	id        uint16 // its packet identifier, once it has been sent
	borrowed  bool   // its bytes are the retained store's
	stored    bool   // it is in the journal
	paged     bool   // and came back from there
	tombstone bool   // superseded from another level; only its place is left
	refused   bool   // the peer has not taken it: a relay's had no room, or it is yet to be sent
	blame     uint8  // rises when a relay's peer disconnects while it is in flight
}

// placeCost is what an entry takes in a queue, without its message.
const placeCost = 64

func (e *entry) cost() int64 {
	if e.borrowed || e.tombstone {
		return placeCost
	}
	return int64(e.Cost())
}

// The lanes of a backlog. Each is in order by itself, and a level's next entry
// is the oldest of their fronts.
const (
	laneResend    = iota // with an identifier: in flight when the last connection ended, or just given one
	lanePaged            // read back from the disk
	laneReliable         // QoS 1 and 2: never evicted
	laneEvictable        // QoS 0
	lanes
)

func (e *entry) lane() int {
	switch {
	case e.QoS == 0:
		return laneEvictable
	case e.id != 0:
		return laneResend
	case e.paged:
		return lanePaged
	default:
		return laneReliable
	}
}

// backlog holds what waits for a session.
type backlog struct {
	lanes  [lanes]pqueue.Queue[entry]
	latest map[string]place // by topic, the waiting entries that a newer one replaces
}

type place struct {
	level    int
	position uint64
}

func (b *backlog) push(e *entry) {
	position := b.lanes[e.lane()].Push(e.Level, *e)
	switch {
	case !e.Latest:
	case e.QoS > 0:
		// A later QoS 0 message must not take a place ahead of this one.
		delete(b.latest, e.Topic)
	default:
		b.remember(e.Topic, place{e.Level, position})
	}
}

// insert puts entries of one level in their places in a lane, which should be short.
func (b *backlog) insert(lane int, entries ...entry) {
	queue, level := &b.lanes[lane], entries[0].Level
	queue.DeleteFunc(level, func(waiting entry) bool {
		entries = append(entries, waiting)
		return true
	})
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(a.order, b.order) })
	for _, e := range entries {
		queue.Push(level, e)
	}
}

func (b *backlog) remember(topic string, at place) {
	if b.latest == nil {
		b.latest = map[string]place{}
	}
	delete(b.latest, topic) // the old key would pin the old message's packet
	b.latest[topic] = at
}

// stale returns the waiting entry that e supersedes, or nil.
func (b *backlog) stale(e *entry) *entry {
	if !e.Latest || e.QoS > 0 {
		return nil
	}
	at, ok := b.latest[e.Topic]
	if !ok {
		return nil
	}
	return b.lanes[laneEvictable].At(at.level, at.position)
}

// replace puts e in the place of the entry that it supersedes. At the back, a
// busy topic would never get its turn.
func (b *backlog) replace(stale, e *entry) {
	e.order = stale.order
	*stale = *e
	b.remember(e.Topic, b.latest[e.Topic])
}

// makeTombstone lets go of a superseded entry's message.
func (b *backlog) makeTombstone(stale *entry) {
	delete(b.latest, stale.Topic)
	*stale = entry{Delivery: message.Delivery{Message: &message.Message{Level: stale.Level}}, order: stale.order, tombstone: true}
}

// top returns the most urgent level at which something waits.
func (b *backlog) top() (level int, ok bool) {
	for i := range b.lanes {
		if top, has := b.lanes[i].Top(); has && (!ok || top < level) {
			level, ok = top, true
		}
	}
	return level, ok
}

func (b *backlog) len(level int) (n int) {
	for i := range b.lanes {
		n += b.lanes[i].Len(level)
	}
	return n
}

// front returns the next entry of a level, or nil.
func (b *backlog) front(level int) *entry { return oldest(b.lanes[:], level) }

// frontUnsent is front among the QoS 1 and 2 entries that have no identifier.
func (b *backlog) frontUnsent(level int) *entry {
	return oldest(b.lanes[lanePaged:laneReliable+1], level)
}

func oldest(lanes []pqueue.Queue[entry], level int) (next *entry) {
	for i := range lanes {
		if e := lanes[i].Front(level); e != nil && (next == nil || e.order < next.order) {
			next = e
		}
	}
	return next
}

// pop removes the oldest entry of one lane.
func (b *backlog) pop(lane, level int) (e entry, ok bool) {
	front := b.lanes[lane].Front(level)
	if front == nil {
		return e, false
	}
	e = *front
	b.remove(front)
	return e, true
}

// remove takes out an entry that is the oldest of its lane and level.
func (b *backlog) remove(front *entry) {
	if front.Latest && front == b.stale(front) {
		delete(b.latest, front.Topic)
	}
	b.lanes[front.lane()].Discard(front.Level)
}

// deleteUnsent removes those QoS 1 and 2 entries of a level that have never been
// sent and for which remove returns true.
func (b *backlog) deleteUnsent(level int, remove func(entry) bool) {
	b.lanes[lanePaged].DeleteFunc(level, remove)
	b.lanes[laneReliable].DeleteFunc(level, remove)
}

func (b *backlog) trim() {
	for i := range b.lanes {
		b.lanes[i].Trim()
	}
	if len(b.latest) == 0 {
		b.latest = nil
	}
}
