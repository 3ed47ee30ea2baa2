package control

import (
	"maps"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// forgetMarksIfEmpty removes the marks when nothing is left that they could supersede.
func (o *Outbox) forgetMarksIfEmpty() {
	if o.marks == nil || !o.closed && (o.entries() > 0 || o.adoption != nil) {
		return
	}
	for key := range o.marks.newest {
		o.unmark(key)
	}
	o.marks = nil
}

func (o *Outbox) entries() int {
	n := o.flights.count + len(o.lent)
	for level := range o.accounts {
		n += o.waiting(level)
	}
	return n
}

// pruneIfDue keeps the marks in proportion to a backlog that never empties.
func (o *Outbox) pruneIfDue() {
	m := o.marks
	growth := min(max(int64(o.entries())*markOverhead, minMarkGrowth), maxMarkGrowth)
	if !m.pruning && o.adoption == nil && m.bytes >= m.kept+growth {
		m.pruning = true
		go o.prune(m)
	}
}

// prune removes the superseded deliveries from the disk, and then the marks that supersede nothing in memory.
func (o *Outbox) prune(m *marks) {
	o.mu.Lock()
	before := maps.Clone(m.newest) // one that changes meanwhile may concern a page that has been read
	o.mu.Unlock()
	err := o.purgeDisk()
	if err != nil {
		time.Sleep(readRetryTime)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if m.pruning = false; err != nil || o.marks != m {
		return
	}
	o.eachInMemory(func(e *entry) {
		if key, yes := o.superseded(&e.Delivery, e.order); yes {
			delete(before, key)
		}
	})
	for key, mark := range before {
		if m.newest[key] == mark {
			o.unmark(key)
		}
	}
	m.kept = m.bytes
}

func (o *Outbox) purgeDisk() error {
	recall := NewRecall(o)
	if recall == nil {
		return nil
	}
	recall.Hold(false)
	for level, more := recall.Level(); more; level, more = recall.Level() {
		offered := false
		err := recall.Offer(func(page []message.Stored, remove func(order uint64)) {
			offered = true
			for i := range page {
				o.mu.Lock()
				_, superseded := o.superseded(&page[i].Delivery, page[i].Order)
				if o.mu.Unlock(); superseded {
					remove(page[i].Order)
					o.count(1, stats.Superseded, level)
				}
			}
		})
		if err != nil {
			return err
		}
		if !offered { // the outbox is reading that level itself
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}

func (o *Outbox) eachInMemory(visit func(*entry)) {
	for i := range o.flights.slots {
		if fl := &o.flights.slots[i]; fl.id != 0 && !fl.released {
			visit(&fl.entry)
		}
	}
	for i := range o.lent {
		visit(&o.lent[i])
	}
	for lane := range o.backlog.lanes {
		for level := range o.accounts {
			for e := range o.backlog.lanes[lane].All(level) {
				visit(e)
			}
		}
	}
}
