package control

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// Journal keeps a session's QoS 1 and 2 deliveries on disk. Only Sync and Read wait for it.
type Journal interface {
	// Add records a delivery, or says why it cannot.
	Add(order uint64, d message.Delivery) (refusal stats.Reason, ok bool)
	// Sent records a delivery's packet identifier, and whether PUBREC has come.
	Sent(order uint64, id uint16, released bool)
	Remove(level int, order uint64, sent bool)
	// Sync waits until all that was recorded is on disk, or has failed.
	Sync()
	// Read returns the first of a span's deliveries, about so many bytes of them
	// and at least one, and the order through which it has read. It leaves out those that are damaged.
	Read(level int, span message.Span, bytes int) (page []message.Stored, through uint64, err error)
	// OnLoss names who is told, in rising order, of deliveries that failed to reach the disk.
	OnLoss(func(level int, orders []uint64))
}

// boundedJournal is a Journal that can be full. The publisher of a lossless message waits for no other.
type boundedJournal interface {
	// HasRoom tells whether there is no point in waiting to add a delivery.
	HasRoom(d message.Delivery) bool
}

const (
	pageSize = 256 << 10
	// The next page is fetched when this few entries of the last are left.
	pageAhead     = 64
	readRetryTime = time.Second
)

// diskQueue is the part of a level that is only on disk.
type diskQueue struct {
	spans   []message.Span // oldest first; entries in memory may lie between them
	open    bool           // the level's newest entry is in the last span
	reading bool
	recalls int // that hold the next page back
}

func (q *diskQueue) add(order uint64) {
	if !q.open || len(q.spans) == 0 {
		q.spans = append(q.spans, message.Span{First: order})
	}
	last := &q.spans[len(q.spans)-1]
	last.Last, q.open = order, true
	last.Count++
}

func (q *diskQueue) count() (n int) {
	for _, span := range q.spans {
		n += span.Count
	}
	return n
}

// precedes tells whether something on disk goes before an entry, which may be nil.
func (q *diskQueue) precedes(e *entry) bool {
	return len(q.spans) > 0 && (e == nil || e.order >= q.spans[0].First)
}

// Keep makes the outbox durable. It must still be empty. The other arguments are
// what the journal holds already: the flights, and by level what waits.
func (o *Outbox) Keep(journal Journal, flights []message.Stored, waiting []message.Span, lastOrder uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	journal.OnLoss(o.lose)
	if shared, ok := journal.(sharedJournal); ok {
		o.shared = true
		shared.OnAdd(o.pushStored)
	}
	o.journal, o.lastOrder, o.diskQueues = journal, lastOrder, make([]diskQueue, len(o.accounts))
	for _, stored := range flights {
		e := entry{Delivery: stored.Delivery, order: stored.Order, id: stored.ID, stored: true}
		o.charge(&e)
		o.flights.restore(flight{entry: e, released: stored.Released})
	}
	for level, span := range waiting {
		if span.Count > 0 {
			o.diskQueues[level] = diskQueue{spans: []message.Span{span}, open: true}
		}
	}
	o.restoreMarks()
}

// admitDurable writes an entry to the journal, and keeps it in memory too while
// its client is online and keeps up.
func (o *Outbox) admitDurable(e *entry, now time.Time, wakes *Wakes) (refusal stats.Reason, ok bool) {
	if refusal, e.stored = o.journal.Add(e.order, e.Delivery); !e.stored {
		if (refusal == stats.DiskFailed || refusal == stats.NoQuorum) && o.outlivesDisk(e) {
			return o.admitInMemory(e, now, wakes)
		}
		o.sweep(e.Level, now)
		o.readAhead(e.Level) // which drops what has expired
		return refusal, false
	}
	o.queueStored(e, now, wakes)
	return 0, true
}

func (o *Outbox) queueStored(e *entry, now time.Time, wakes *Wakes) {
	queue, account := &o.diskQueues[e.Level], &o.accounts[e.Level]
	// Once a level overflows to disk it stays there for a while, so that spans are long.
	overflowing := queue.open && len(queue.spans) > 0 && account.held > o.pool.levels[e.Level].Queue/2
	if o.dispatcher != nil && !overflowing {
		if _, ok := o.admitInMemory(e, now, wakes); ok {
			return
		}
	}
	if o.dispatcher != nil && len(queue.spans) == 0 {
		wakes.add(o.dispatcher, e.Level == 0)
	}
	queue.add(e.order)
}

// outlivesDisk tells whether an entry is delivered although the disk has failed.
// Its publisher is refused and may send it again, which only QoS 1 allows for.
func (o *Outbox) outlivesDisk(e *entry) bool { return e.QoS == 1 && o.dispatcher != nil }

// onDisk tells whether the next entry of a level has yet to be read.
func (o *Outbox) onDisk(level int) bool {
	return o.diskQueues != nil && o.diskQueues[level].precedes(o.backlog.front(level))
}

// awaits tells whether the next entry of a level has yet to come, from the disk or from another broker.
func (o *Outbox) awaits(level int) bool { return o.onDisk(level) || o.adoption.holds(level) }

// readAhead fetches a level's next page if it will soon be needed.
func (o *Outbox) readAhead(level int) {
	queue := &o.diskQueues[level]
	if queue.reading || queue.recalls > 0 || o.adoption.holds(level) || len(queue.spans) == 0 || o.backlog.lanes[lanePaged].Len(level) > 0 && !o.wantsPage(level) {
		return
	}
	bytes := pageSize
	if o.pool.Used()+pageSize > o.pool.limit(level, o.accounts[level].held) {
		bytes = 1
	}
	queue.reading = true
	go o.read(level, queue.spans[0], bytes)
}

func (o *Outbox) wantsPage(level int) bool {
	paged := &o.backlog.lanes[lanePaged]
	return o.dispatcher != nil && paged.Len(level) < pageAhead && paged.Len(level)*paged.Front(level).Cost() < pageSize
}

// read runs in a goroutine of its own, so that no alarm waits for the disk.
func (o *Outbox) read(level int, span message.Span, bytes int) {
	page, through, err := o.journal.Read(level, span, bytes)
	if err != nil {
		time.Sleep(readRetryTime)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return
	}
	o.diskQueues[level].reading = false
	if err == nil {
		o.loadPage(level, page, through, time.Now())
	}
	if o.dispatcher != nil {
		o.dispatcher.start()
	} else if err == nil {
		o.readAhead(level)
	}
}

func (o *Outbox) loadPage(level int, page []message.Stored, through uint64, now time.Time) {
	queue := &o.diskQueues[level]
	first := &queue.spans[0]
	if first.First, first.Count = through+1, first.Count-len(page); first.First > first.Last {
		o.count(max(first.Count, 0), stats.Damaged, level) // what the journal had to skip
		queue.spans = queue.spans[1:]
	}
	for _, stored := range page {
		e := entry{Delivery: stored.Delivery, order: stored.Order, stored: true, paged: true}
		if o.charge(&e); e.Expired(now) {
			o.drop(&e, stats.Expired)
		} else {
			o.backlog.lanes[lanePaged].Push(level, e)
		}
	}
}

// lose gives up the entries that the disk did not take.
func (o *Outbox) lose(level int, orders []uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return
	}
	o.backlog.lanes[laneReliable].DeleteFunc(level, func(e entry) bool {
		if _, lost := slices.BinarySearch(orders, e.order); !lost || o.outlivesDisk(&e) {
			return false
		}
		o.drop(&e, stats.DiskFailed)
		return true
	})
	for i := range o.diskQueues[level].spans {
		span := &o.diskQueues[level].spans[i]
		from, _ := slices.BinarySearch(orders, span.First)
		to, _ := slices.BinarySearch(orders, span.Last+1)
		span.Count -= to - from
		o.count(to-from, stats.DiskFailed, level)
	}
	if o.dispatcher != nil {
		o.dispatcher.start()
	}
}
