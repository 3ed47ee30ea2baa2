package router

import (
	"runtime"
	"sync"

	"github.com/priomq/priomq/internal/mqtt/message"
)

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
	if len(list) > wideMatch {
		runtime.Gosched() // there may be no other processor for their dispatchers
	}
	for _, d := range list {
		p.Push(d.to.queue, d.Delivery, d.Received)
	}
	clear(list)
	*p.postponed = list[:0]
	postponedLists.Put(p.postponed)
	p.postponed = nil
}
