package control

import (
	"hash/maphash"
	"slices"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// A session that moves to another broker lends its backlog, a page at a time, and
// the outbox there adopts it. Meanwhile new messages reach both.

// Mark returns a point in the outbox's history: the entries so far are before it.
func (o *Outbox) Mark() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.lastOrder
}

// Passed tells whether the peer has taken all of a level's QoS 1 and 2 entries before a mark.
func (o *Outbox) Passed(level int, mark uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.waitsBefore(level, mark) && !slices.ContainsFunc(o.flights.slots, func(fl flight) bool {
		return fl.id != 0 && !fl.released && fl.order <= mark
	})
}

func (o *Outbox) waitsBefore(level int, mark uint64) bool {
	if o.onDisk(level) {
		return o.diskQueues[level].spans[0].First <= mark
	}
	e := o.backlog.front(level)
	return e != nil && e.order <= mark
}

// Flights returns what is in flight, oldest first.
func (o *Outbox) Flights() (all []message.Stored) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, fl := range o.flights.inOrder() {
		all = append(all, message.Stored{Delivery: fl.Delivery, ID: fl.id, Released: fl.released})
	}
	return all
}

// ForgetFlights removes what is in flight, which another outbox has taken over.
func (o *Outbox) ForgetFlights() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, fl := range o.flights.inOrder() {
		o.release(&fl.entry)
		o.flights.remove(fl)
	}
}

// Lend returns the next of a level's entries before a mark, and tells whether any
// are left; the page is empty while they are read from disk. The client must be
// offline, and Settle must follow.
func (o *Outbox) Lend(level int, mark uint64) (page []message.Delivery, more bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for bytes := 0; bytes < pageSize && o.waitsBefore(level, mark); {
		if o.onDisk(level) {
			o.readAhead(level)
			break
		}
		e, _ := o.backlog.pop(o.backlog.front(level).lane(), level)
		if o.isSuperseded(&e) {
			o.drop(&e, stats.Superseded)
			continue
		}
		o.lent, page, bytes = append(o.lent, e), append(page, e.Delivery), bytes+e.Cost()
	}
	return page, o.waitsBefore(level, mark)
}

// Settle gives up what was lent if it has arrived, and else takes it back.
func (o *Outbox) Settle(arrived bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if arrived || o.closed {
		for i := range o.lent {
			if o.release(&o.lent[i]); o.lent[i].State && !o.closed {
				o.mark(&o.lent[i]) // the other outbox cannot tell the order across levels
			}
		}
	} else if len(o.lent) > 0 {
		for i := range o.lent {
			o.lent[i].paged = true
		}
		o.backlog.insert(lanePaged, o.lent...)
	}
	o.lent = nil
}

// Moved notes that the new outbox has its own copies of what is left, so Close counts no drops.
func (o *Outbox) Moved() { o.moved.Store(true) }

// adoption is the state of an outbox while its earlier backlog arrives.
type adoption struct {
	level     int    // this one and those below are held back
	lastOrder uint64 // of the adopted entries, which go before all others
	begun     bool   // the level has a span of them on disk
	seen      map[uint64]int
	seed      maphash.Seed
}

const (
	adoptedOrders = 1 << 40
	// maxSeen bounds the memory for detecting duplicates. Past it, some arrive twice.
	maxSeen = 1 << 20
)

func (a *adoption) holds(level int) bool { return a != nil && level >= a.level }

// identity is the same for the copies of a message on all brokers. Equal messages
// of one read share it, so seen holds a count for each.
func (a *adoption) identity(m *message.Message) uint64 {
	return maphash.Bytes(a.seed, m.Payload) + maphash.Comparable(a.seed, struct {
		sender, topic string
		received      int64
	}{m.Sender, m.Topic, m.Received.UnixNano()})
}

func (a *adoption) note(e *entry) {
	if a.holds(e.Level) && e.QoS > 0 && !e.shared() && !e.borrowed && len(a.seen) < maxSeen {
		a.seen[a.identity(e.Message)]++
	}
}

func (a *adoption) hasCopy(d message.Delivery) bool {
	id := a.identity(d.Message)
	if a.seen[id] == 0 || d.Via != nil && d.Via.Share != "" {
		return false
	}
	a.seen[id]--
	return true
}

// BeginAdoption takes over flights, and holds each level back until EndAdoption.
// The outbox must still be empty.
func (o *Outbox) BeginAdoption(flights []message.Stored) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.adoption, o.lastOrder = &adoption{seen: map[uint64]int{}, seed: maphash.MakeSeed()}, adoptedOrders
	for _, stored := range flights {
		o.adoption.lastOrder++
		e := entry{Delivery: stored.Delivery, order: o.adoption.lastOrder, id: stored.ID}
		if o.journal != nil {
			if _, e.stored = o.journal.Add(e.order, e.Delivery); e.stored {
				o.journal.Sent(e.order, e.id, stored.Released)
			}
		}
		o.charge(&e)
		o.flights.restore(flight{entry: e, released: stored.Released})
	}
}

// Adopt queues deliveries of the level that is being adopted, ahead of those that
// were pushed. It skips a delivery if a copy of it was pushed.
func (o *Outbox) Adopt(page []message.Delivery) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, d := range page {
		if a := o.adoption; !o.closed && !a.hasCopy(d) {
			a.lastOrder++
			o.adopt(&entry{Delivery: d, order: a.lastOrder, paged: true})
		}
	}
}

func (o *Outbox) adopt(e *entry) {
	if o.journal == nil {
		o.charge(e)
		o.backlog.lanes[lanePaged].Push(e.Level, *e)
		return
	}
	if refusal, ok := o.journal.Add(e.order, e.Delivery); !ok {
		o.count(1, refusal, e.Level)
		return
	}
	queue := &o.diskQueues[e.Level]
	if !o.adoption.begun {
		queue.open = queue.open && len(queue.spans) > 0
		queue.spans, o.adoption.begun = slices.Insert(queue.spans, 0, message.Span{First: e.order}), true
	}
	queue.spans[0].Last = e.order
	queue.spans[0].Count++
}

// EndAdoption lets a level, and all above it, be sent.
func (o *Outbox) EndAdoption(level int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if level == len(o.accounts)-1 {
		o.adoption = nil
	} else {
		o.adoption.level, o.adoption.begun = level+1, false
	}
	if o.dispatcher != nil {
		o.dispatcher.start()
	}
}
