package control

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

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
