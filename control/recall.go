package control

import (
	"cmp"
	"slices"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Recall goes through what an outbox has only on disk, most urgent level first, so that
// some of it can be taken out. It is not safe for concurrent use.
type Recall struct {
	outbox     *Outbox
	level      int
	next, mark uint64 // the orders that are left to read at that level
	holding    bool
}

// NewRecall returns a recall of what is on disk now, or nil if nothing is. Hold(false) ends it.
func NewRecall(o *Outbox) *Recall {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !slices.ContainsFunc(o.diskQueues, func(q diskQueue) bool { return len(q.spans) > 0 }) {
		return nil
	}
	r := &Recall{outbox: o, mark: o.lastOrder}
	r.hold(true)
	return r
}

// Hold says whether the outbox must leave on disk the levels that are still to be read. At first it must.
func (r *Recall) Hold(holding bool) {
	r.outbox.mu.Lock()
	defer r.outbox.mu.Unlock()
	r.hold(holding)
}

func (r *Recall) hold(holding bool) {
	if r.holding == holding {
		return
	}
	r.holding = holding
	o := r.outbox
	for level := r.level; level < len(o.diskQueues); level++ {
		if holding {
			o.diskQueues[level].recalls++
		} else {
			o.diskQueues[level].recalls--
		}
	}
	if !holding && o.dispatcher != nil {
		o.dispatcher.start()
	}
}

// Level returns the level of the next page, unless all is read.
func (r *Recall) Level() (level int, more bool) {
	o := r.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	for !o.closed && r.level < len(o.diskQueues) {
		if r.nextSpan() >= 0 {
			return r.level, true
		}
		holding := r.holding
		r.hold(false)
		r.level, r.next = r.level+1, 0
		r.hold(holding)
	}
	return 0, false
}

// nextSpan returns the place of the first span with something left to read, or -1.
func (r *Recall) nextSpan() int {
	if r.outbox.closed {
		return -1
	}
	return slices.IndexFunc(r.outbox.diskQueues[r.level].spans, func(s message.Span) bool {
		return max(s.First, r.next) <= min(s.Last, r.mark)
	})
}

// Offer reads the next page of Level, unless the outbox is reading that level itself, and shows it
// to take. That calls remove for what it takes. Offer waits for the disk, and fails if it cannot be read.
func (r *Recall) Offer(take func(page []message.Stored, remove func(order uint64))) error {
	o := r.outbox
	o.mu.Lock()
	i := r.nextSpan()
	if i < 0 || o.diskQueues[r.level].reading || o.adoption != nil {
		o.mu.Unlock()
		return nil
	}
	queue := &o.diskQueues[r.level]
	span := queue.spans[i]
	span.First, span.Last, queue.reading = max(span.First, r.next), min(span.Last, r.mark), true
	o.mu.Unlock()

	page, through, err := o.journal.Read(r.level, span, pageSize)
	if err == nil {
		take(page, func(order uint64) {
			o.mu.Lock()
			defer o.mu.Unlock()
			if !o.closed {
				at, _ := slices.BinarySearchFunc(page, order, func(e message.Stored, order uint64) int { return cmp.Compare(e.Order, order) })
				o.unstore(&entry{Delivery: page[at].Delivery, order: order})
				queue.spans[i].Count--
			}
		})
		o.journal.Sync() // or the next read would find them again
		r.next = through + 1
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	if queue.reading = false; !o.closed && queue.spans[i].Count == 0 {
		queue.open = queue.open && i < len(queue.spans)-1
		queue.spans = slices.Delete(queue.spans, i, i+1)
	}
	if o.dispatcher != nil {
		o.dispatcher.start()
	}
	return err
}
