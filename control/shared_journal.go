package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// sharedJournal is a Journal that gets deliveries from elsewhere too, and has its own orders for those.
type sharedJournal interface {
	// OnAdd names the way in for such deliveries.
	OnAdd(PushStored)
	// Forget takes the place of Remove.
	Forget(order uint64, d message.Delivery)
}

// PushStored queues a delivery that the journal can read back. Order is given the last order so far,
// under the outbox's lock, and returns a higher one, or 0 to leave the delivery out.
type PushStored func(d message.Delivery, order func(last uint64) uint64, now time.Time, wakes *Wakes)

func (o *Outbox) pushStored(d message.Delivery, order func(uint64) uint64, now time.Time, wakes *Wakes) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return
	}
	if e := (entry{Delivery: d, order: order(o.lastOrder), stored: true}); e.order != 0 {
		o.lastOrder = e.order
		o.queueStored(&e, now, wakes)
	}
}

// nextOrder returns that of a new entry. Beside a shared journal, which leaves few orders
// free, one at QoS 0 shares that of the entry before it, and its lane keeps it behind.
func (o *Outbox) nextOrder(e *entry) uint64 {
	if e.QoS > 0 || !o.shared {
		o.lastOrder++
	}
	return o.lastOrder
}

// unstore removes an entry from the journal.
func (o *Outbox) unstore(e *entry) {
	if o.shared {
		o.journal.(sharedJournal).Forget(e.order, e.Delivery)
	} else {
		o.journal.Remove(e.Level, e.order, e.id != 0)
	}
}
