package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/split"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/transport/link"
)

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
