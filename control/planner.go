package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/transport/link"
)

// planner decides what one connection writes next. The caller holds the
// outbox's lock.
type planner struct {
	outbox      *Outbox
	peer        wire.Peer
	window      pace.Window
	shares      shares
	split       bool
	probes      *probes      // nil unless the connection takes them
	halfSent    []link.Frame // by level: what is left of a packet
	halfTopics  []string     // by level: that packet's topic
	halves      int          // how many of those are under way
	served      uint64       // a bit for each level of which this batch has a recorded message
	lowerPauses int32        // while there are any, only the top level begins a message
	topWaits    bool         // the last fill left a top-level message waiting
	counts      pendingCounts
	relay       *relay // nil unless the peer is a broker
}

func newPlanner(o *Outbox, peer wire.Peer, split bool, roundTrip time.Duration) planner {
	levels := o.pool.levels
	return planner{
		split: split, outbox: o, peer: peer, window: pace.NewWindow(peer.ReceiveMaximum, roundTrip),
		shares: newShares(levels), counts: pendingCounts{pool: o.pool},
	}
}

// hold is why a planner stopped filling a batch.
type hold int

const (
	holdNone   hold = iota // nothing waits
	holdPacer              // the allowance is used up
	holdDisk               // the next message waits for the disk
	holdWindow             // the next message needs an acknowledgement first
	holdScreen             // a Screen delays the next message
	holdRetry              // the peer had no room a moment ago
	holdCap                // the messages of this second are used up
)

// step is the next thing to write.
type step struct {
	level    int    // -1 if there is nothing
	entry    *entry // nil for the rest of a half-sent packet
	outgoing *message.Delivery
	size     int  // of the entry's packet
	top      bool // the top level waits, so this step has its allowance, even if it serves a min_share
}

// fill adds to the batch what may be written now.
func (p *planner) fill(b *batch, room pace.Allowance, now time.Time) hold {
	defer p.finishFill(now)
	for !p.midPacket() {
		next, held := p.choose(room.Fragment, now)
		if p.topWaits = next.top; next.level < 0 {
			return held
		}
		budget, size, piece := room.Lower, next.size, 0
		if next.top {
			budget = room.Top
		}
		if next.entry == nil {
			size = p.nextSize(next.level, room.Fragment)
		} else if piece = p.pieceSize(next.level, size, room); piece > 0 {
			size = piece
		}
		// The first packet may be larger than the budget, or it would never go.
		if paced := b.size - b.replies; budget == 0 || paced > 0 && paced+size > budget {
			return holdPacer
		}
		if next.entry != nil {
			p.begin(b, next.entry, next.outgoing, piece == 0, now)
		}
		if next.entry == nil || piece > 0 {
			p.cut(b, next.level, size)
		} else {
			p.shares.sent(next.level, size)
		}
	}
	p.topWaits = false
	return holdPacer
}

// choose returns the next step, and why if there is none.
func (p *planner) choose(fragment int, now time.Time) (step, hold) {
	for {
		level, ok := p.mostUrgent()
		if !ok {
			return step{level: -1}, holdNone
		}
		level = p.pastSyncing(level)
		top := level == 0
		if len(p.shares) > 0 && p.lowerPauses == 0 && !p.relay.pausing(now) { // a level that must wait would hold up those above it
			level = p.outOfTurn(level, fragment, now)
		}
		if p.unsent(level) > 0 {
			return step{level: level, top: top}, holdNone
		}
		if p.outbox.awaits(level) || p.outbox.awaitsSync(level) || level > 0 && p.lowerPauses > 0 {
			return step{level: p.firstHalfSent()}, holdDisk
		}
		e := p.outbox.backlog.front(level)
		outgoing, verdict := p.outgoing(e), p.verdict(e, now)
		switch size := outgoing.Size(p.peer.Version); {
		case p.discard(e, size, now), p.divert(e, verdict, now):
		case p.halfSentBefore(e) >= 0:
			return step{level: p.halfSentBefore(e), top: top}, holdNone
		case verdict == Delay:
			return step{level: p.firstHalfSent()}, holdScreen
		case p.relay.waits(level, now):
			return step{level: -1}, holdRetry
		case p.relay.capped(top, now):
			return step{level: p.firstHalfSent()}, holdCap
		case e.needsRecord() && p.admitted(e, top):
			p.assignIDs(level, top, now)
		case p.admitted(e, top):
			return step{level, e, outgoing, size, top}, holdNone
		default:
			p.window.Blocked(top)
			// A half-sent packet may be what fills the window, so it goes on.
			return step{level: p.firstHalfSent()}, holdWindow
		}
	}
}

// outOfTurn returns a level that is owed its share, or else the most urgent one.
// A level that the window would block is never chosen over the top level.
func (p *planner) outOfTurn(mostUrgent, fragment int, now time.Time) int {
	owed, ok := p.shares.owed(func(level int) int { return p.nextSize(level, fragment) })
	if ok && (mostUrgent > 0 || p.unsent(owed) > 0 || p.admitted(p.outbox.backlog.front(owed), true)) && !p.delays(owed, now) {
		return owed
	}
	return mostUrgent
}

func (p *planner) mostUrgent() (level int, ok bool) {
	level, ok = p.outbox.backlog.top()
	for l := range p.outbox.diskQueues {
		if len(p.outbox.diskQueues[l].spans) > 0 && (!ok || l < level) {
			level, ok = l, true
		}
	}
	if half := p.firstHalfSent(); half >= 0 && (!ok || half < level) {
		return half, true
	}
	return level, ok
}

// admitted tells whether the window lets an entry go.
func (p *planner) admitted(e *entry, top bool) bool {
	if e.QoS == 0 {
		return !p.isolates(e)
	}
	room := p.window.Admits(p.claim(e, top))
	return room && (e.id != 0 || !p.outbox.flights.exhausted()) && !p.isolates(e)
}

func (p *planner) claim(e *entry, top bool) pace.Claim {
	return pace.Claim{Top: top, ToBroker: p.relay != nil, Job: e.shared()}
}

// nextSize returns the size of a level's next packet or fragment, sizeUnknown, or 0 if it has none.
func (p *planner) nextSize(level, fragment int) int {
	if p.unsent(level) > 0 {
		return min(p.unsent(level), fragment)
	}
	if p.outbox.awaits(level) || p.outbox.awaitsSync(level) {
		return sizeUnknown
	}
	e := p.outbox.backlog.front(level)
	if e == nil {
		return 0
	}
	if size := e.Size(p.peer.Version); !p.split || level == 0 || size <= fragment {
		return size
	}
	return fragment
}

func (p *planner) finishFill(now time.Time) {
	p.served = 0
	p.counts.flush(now)
	p.outbox.forgetMarksIfEmpty()
	for level := range p.outbox.diskQueues {
		p.outbox.readAhead(level)
	}
}
