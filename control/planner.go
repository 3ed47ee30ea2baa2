package control

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/split"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/stats"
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

// discard removes the next entry of a level if it must not be sent.
func (p *planner) discard(next *entry, size int, now time.Time) bool {
	o, level := p.outbox, next.Level
	var resent *flight
	if next.id != 0 {
		if resent = o.flights.find(next.id); resent == nil || resent.order != next.order || resent.released {
			o.backlog.pop(laneResend, level) // the client answered the first copy after all
			return true
		}
	}
	var reason stats.Reason
	switch {
	case next.tombstone:
	case next.State && o.isSuperseded(next):
		if reason = stats.Superseded; resent != nil && resent.mayBeHeld() {
			o.backlog.pop(laneResend, level)
			o.releaseEarly(resent)
			return true
		}
	case (resent == nil || next.refused) && next.Expired(now): // one whose delivery has begun must be finished
		reason = stats.Expired
	case next.order <= o.recheck.through && !o.recheck.mayRead(next.Topic):
		reason = stats.Denied
	case p.peer.NoControls && next.HasControls(p.peer.Version): // from the disk, or from a node that allows them
		reason = stats.Controls
	case !p.peer.Accepts(size):
		reason = stats.TooLarge
	default:
		return false
	}
	e, _ := o.backlog.pop(next.lane(), level)
	if resent != nil {
		o.flights.remove(resent)
	}
	o.drop(&e, reason)
	return true
}

// begin takes the next entry of a level, and adds it to the batch whole or leaves it half sent.
func (p *planner) begin(b *batch, e *entry, d *message.Delivery, whole bool, now time.Time) {
	p.counts.send(e, e.id == 0 || p.outbox.flights.find(e.id).neverSent, now)
	if p.outbox.sent++; e.State {
		p.outbox.sendingState(e)
	}
	id, dup := uint16(0), d.QoS > 0 && e.id != 0 && !e.refused
	if d.QoS > 0 {
		id = p.putInFlight(e, d.QoS, now)
	} else if p.counts.freed += p.outbox.unbook(e); e.id != 0 { // the peer has stopped taking its QoS
		p.outbox.flights.remove(p.outbox.flights.find(e.id))
	}
	if s := p.outbox.screen; s != nil {
		s.judge.Sent(Outgoing{e.Message, e.order, id, d.QoS}, now)
	}
	if p.probes.byReceipts() {
		d, id = p.askReceipt(d, id)
	}
	if p.relay != nil {
		p.relay.cap.Sent(e.Level == 0, now)
	}
	if whole {
		d = p.aliased(d, now)
	}
	if !whole {
		p.startPieces(e.Level, e.Topic, link.Frame{Head: d.AppendHeader(nil, p.peer.Version, id, dup, now), Tail: d.Payload})
	} else if extended := d.AppendHeader(b.buffer, p.peer.Version, id, dup, now); len(d.Payload) < copyLimit {
		b.addWhole(p.label(e.Level), append(extended, d.Payload...), nil)
	} else {
		b.addWhole(p.label(e.Level), extended, d.Payload)
	}
	if whole {
		p.probes.packetEnded(b, e.Level)
	}
	p.outbox.backlog.remove(e)
}

// putInFlight returns the entry's packet identifier.
func (p *planner) putInFlight(e *entry, qos byte, now time.Time) uint16 {
	fl := p.outbox.flights.find(e.id)
	if fl == nil {
		fl = p.outbox.flights.add(e)
		p.outbox.recordStep(fl)
	} else if fl.neverSent {
		p.served |= 1 << e.Level
	}
	fl.QoS, fl.sent, fl.refused, fl.neverSent = qos, now, false, false
	p.window.Sent(now)
	if fl.blame > 0 {
		p.relay.suspect = fl.id
	}
	return fl.id
}

// label returns the label of whole packets. Control packets count as level 0.
func (p *planner) label(level int) byte {
	switch {
	case !p.split:
		return 0
	case level == 0:
		return split.Urgent
	default:
		return split.Standard
	}
}

func (p *planner) finishFill(now time.Time) {
	p.served = 0
	p.counts.flush(now)
	p.outbox.forgetMarksIfEmpty()
	for level := range p.outbox.diskQueues {
		p.outbox.readAhead(level)
	}
}

// acked applies a PUBACK, PUBREC or PUBCOMP, and tells whether it matched a flight.
func (p *planner) acked(kind byte, id uint16, code wire.Code, now time.Time) bool {
	if p.probes.byReceipts() {
		p.receiptCame(id, now)
	}
	o := p.outbox
	fl := o.flights.find(id)
	if fl == nil || fl.aside || !fl.awaits(kind) {
		return false
	}
	if kind == wire.Pubrec && !code.Failed() {
		if fl.sent.IsZero() {
			fl.sent = now
			p.window.Sent(now)
		}
		if !fl.released {
			fl.released = true
			o.recordStep(fl)
		}
		return true
	}
	if !fl.sent.IsZero() {
		p.window.Acked(now, fl.sent)
	}
	if p.retries(fl, code, now) {
		return true
	}
	if code.Failed() && !fl.released {
		o.drop(&fl.entry, stats.Rejected)
	} else {
		p.counts.freed += o.unbook(&fl.entry)
	}
	o.flights.remove(fl)
	o.forgetMarksIfEmpty()
	return true
}

// wrongKind tells whether an acknowledgement is no answer to what this connection has sent under its identifier.
func (p *planner) wrongKind(ack wire.Ack) bool {
	if fl := p.outbox.flights.find(ack.ID); fl != nil {
		return !fl.awaits(ack.Kind) && !fl.sent.IsZero()
	}
	return ack.Kind != wire.Puback && slices.Contains(p.outbox.flights.reserved, ack.ID)
}

func (fl *flight) awaits(kind byte) bool {
	switch kind {
	case wire.Puback:
		return fl.QoS == 1
	case wire.Pubrec:
		return fl.QoS == 2
	default:
		return fl.released
	}
}
