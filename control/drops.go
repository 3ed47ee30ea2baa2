package control

import (
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// OnDrop has a function told of each delivery that an outbox refuses or drops, but for those that
// are on disk alone. It may be called with the outbox locked, and must not block.
func (p *Pool) OnDrop(dropped func(client string, d message.Delivery, reason stats.Reason)) {
	p.dropped.Store(&dropped)
}

// countDrop counts and reports the drop of an entry.
func (o *Outbox) countDrop(e *entry, reason stats.Reason) {
	o.count(1, reason, e.Level)
	if dropped := o.pool.dropped.Load(); dropped != nil && !o.moved.Load() {
		(*dropped)(o.client, e.Delivery, reason)
	}
}
