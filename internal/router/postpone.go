package router

import (
	"sync"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

// A wide fan-out lets other connections be read after each pollEvery deliveries.
const pollEvery = 4 * wideMatch

// postponed is a top-level delivery to an offline session. Queuing it may take the
// disk, so it waits until the connected subscribers have theirs.
type postponed struct {
	to *Session
	message.Delivery
}

// The lists are shared, so that an idle publisher holds none.
var postponedLists = sync.Pool{New: func() any { return new([]postponed) }}

// deliver pushes a delivery to a session, now or in pushPostponed.
func (p *Publisher) deliver(to *Session, d message.Delivery) {
	if d.Level > 0 && p.Offered%pollEvery == pollEvery-1 {
		netpoll.Await()
	}
	if d.Level > 0 || to.online.Load() {
		p.Push(to.queue, d, d.Received)
		return
	}
	if p.postponed == nil {
		p.postponed = postponedLists.Get().(*[]postponed)
	}
	*p.postponed = append(*p.postponed, postponed{to, d})
}

// pushPostponed wakes the connected subscribers, and then serves the offline ones.
func (p *Publisher) pushPostponed() {
	p.Wakes.Flush()
	list := *p.postponed
	for i, d := range list {
		if i%pollEvery == wideMatch { // early, as the dispatchers may have no other processor
			netpoll.Await()
		}
		p.Push(d.to.queue, d.Delivery, d.Received)
	}
	clear(list)
	*p.postponed = list[:0]
	postponedLists.Put(p.postponed)
	p.postponed = nil
}
