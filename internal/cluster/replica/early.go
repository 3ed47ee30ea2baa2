package replica

import (
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// A subscriber with this many early alarms unacknowledged, or this many bytes of them, gets further ones from the log.
const (
	mostEarly      = 1024
	mostEarlyBytes = 1 << 20
)

// earlyEntry is an alarm that is in an outbox under an order of the outbox's own, as it came ahead of the log.
type earlyEntry struct {
	delivery message.Delivery
	logged   uint64 // its order in the log, once that has brought it
	packetID uint16 // once it has been sent
	removed  bool
}

type earlyEntries struct {
	byOrder map[uint64]*earlyEntry
	bytes   int
}

func (es *earlyEntries) add(order uint64, d message.Delivery) *earlyEntry {
	if es.byOrder == nil {
		es.byOrder = map[uint64]*earlyEntry{}
	}
	e := &earlyEntry{delivery: d}
	es.byOrder[order], es.bytes = e, es.bytes+d.Cost()
	return e
}

func (es *earlyEntries) remove(order uint64) *earlyEntry {
	e := es.byOrder[order]
	if e != nil {
		delete(es.byOrder, order)
		e.removed, es.bytes = true, es.bytes-e.delivery.Cost()
	}
	return e
}

func (es *earlyEntries) full() bool {
	return len(es.byOrder) >= mostEarly || es.bytes >= mostEarlyBytes
}

func (j *journal) takesEarly() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return !j.early.full()
}

// deliverEarly queues an alarm's copy, or returns nil if it cannot.
func (j *journal) deliverEarly(d message.Delivery, wakes *control.Wakes) (e *earlyEntry) {
	j.opening.Lock()
	defer j.opening.Unlock()
	if j.outbox == nil {
		return nil
	}
	j.push(d, func(last uint64) uint64 {
		j.mu.Lock()
		defer j.mu.Unlock()
		if last = max(last, j.confirmed); j.early.full() || last+1 >= j.confirmed+machine.OrderStep {
			return 0
		}
		e = j.early.add(last+1, d)
		return last + 1
	}, time.Now(), wakes)
	j.noteJob(d)
	return e
}

// confirm tells the log what has become of an early alarm, now that it has brought that too.
func (j *journal) confirm(e *earlyEntry, order uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	e.logged, j.held[order], j.confirmed = order, struct{}{}, max(j.confirmed, order)
	if e.removed {
		j.proposeRemoval(order, 0, store.EntrySize(e.delivery.Message))
	} else if e.packetID != 0 {
		j.proposeSent(order, machine.Flight{PacketID: e.packetID})
	}
}
