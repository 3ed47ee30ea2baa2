package control

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// Outbox holds what is waiting for a session and what is in flight to it, within
// its budgets. It is safe for concurrent use, and no method waits for the network.
type Outbox struct {
	pool    *Pool
	client  string
	dropped atomic.Int64
	moved   atomic.Bool

	mu          sync.Mutex
	backlog     backlog
	flights     flights
	accounts    []account // by level
	borrowed    int64     // bytes of the retained store that entries keep alive
	lastOrder   uint64
	sent        int64
	dispatcher  *Dispatcher // nil while the client is offline
	closed      bool
	shared      bool        // its journal is a sharedJournal
	unconfirmed bool        // no pinned message follows the last one at QoS 0, which is never answered
	journal     Journal     // nil unless the session is stored
	diskQueues  []diskQueue // by level, if it is
	syncs       *syncs      // nil until a stored delivery goes at QoS 2
	recheck     recheck
	adoption    *adoption // nil unless the session is arriving from another broker
	screen      *Screen   // or nil
	lent        []entry
	marks       *marks      // nil unless a state message may have superseded others
	sentStates  *sentStates // nil until a state message is sent beside a shared journal
}

// recheck applies new access rules to the entries that were queued before them.
type recheck struct {
	through uint64
	mayRead func(topic string) bool
}

// NewOutbox returns the empty outbox of a session. Close it when the session ends.
func (p *Pool) NewOutbox(client string) *Outbox {
	o := &Outbox{pool: p, client: client, accounts: make([]account, len(p.levels))}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.outboxes[o] = struct{}{}
	return o
}

// Push offers a delivery to the session, and tells whether it was accepted. A
// refusal is counted as a drop. Nothing is sent before wakes.Flush.
func (o *Outbox) Push(d message.Delivery, now time.Time, wakes *Wakes) bool {
	// Field by field: a whole copy of what has just come in registers stalls the processor.
	var e entry
	e.Message, e.Via, e.QoS, e.Retain, e.Awaited = d.Message, d.Via, d.QoS, d.Retain, d.Awaited
	return o.push(&e, now, wakes)
}

// PushRetained is Push for a message that stays in the retained store. The
// budgets count only its place in the queue, so that a subscriber can be sent
// the whole store.
func (o *Outbox) PushRetained(d message.Delivery, now time.Time, wakes *Wakes) bool {
	return o.push(&entry{Delivery: d, borrowed: true}, now, wakes)
}

func (o *Outbox) push(e *entry, now time.Time, wakes *Wakes) bool {
	o.mu.Lock()
	reason, ok := o.admit(e, now, wakes)
	if !ok && reason == stats.MemoryFull {
		held := o.accounts[e.Level].held
		o.mu.Unlock() // reclaim visits every outbox
		o.pool.reclaim(e.Level, held, e.cost(), now)
		o.mu.Lock()
		reason, ok = o.admit(e, now, wakes)
	}
	o.mu.Unlock()
	if !ok {
		o.countDrop(e, reason)
	}
	return ok
}

func (o *Outbox) admit(e *entry, now time.Time, wakes *Wakes) (refusal stats.Reason, ok bool) {
	if o.closed {
		return stats.SessionEnded, false
	}
	if e.QoS == 0 && o.dispatcher == nil {
		return stats.Offline, false
	}
	e.order, o.unconfirmed = o.nextOrder(e), o.unconfirmed || e.QoS == 0
	if e.State && (e.QoS > 0 || !e.Latest) {
		delete(o.backlog.latest, e.Topic) // a later message must not take a place ahead of this one
	}
	if o.adoption != nil {
		o.adoption.note(e)
	}
	if o.journal != nil && e.QoS > 0 {
		return o.admitDurable(e, now, wakes)
	}
	if e.Awaited {
		o.admitAwaited(e, wakes)
		return 0, true
	}
	return o.admitInMemory(e, now, wakes)
}

func (o *Outbox) admitInMemory(e *entry, now time.Time, wakes *Wakes) (refusal stats.Reason, ok bool) {
	e.borrowed = e.borrowed && o.borrowed+int64(e.Cost()) <= o.pool.retained
	if !o.makeRoom(e, now) {
		return stats.QueueFull, false
	}
	if !o.pool.take(e.Level, o.accounts[e.Level].held, e.cost()) {
		return stats.MemoryFull, false
	}
	if e.stored {
		o.diskQueues[e.Level].open = false
	}
	o.book(e, +1)
	o.enqueue(e, wakes)
	return 0, true
}

// makeRoom fits an entry into its level's budget, at the cost of the oldest
// QoS 0 entries there. One larger than the whole budget may pass alone.
func (o *Outbox) makeRoom(e *entry, now time.Time) bool {
	account := &o.accounts[e.Level]
	room := max(o.pool.levels[e.Level].Queue-e.cost(), 0)
	if account.held <= room {
		return true
	}
	if stale := o.backlog.stale(e); stale != nil && stale.Level == e.Level && account.held-stale.cost() <= room {
		return true
	}
	o.sweep(e.Level, now)
	if account.held-account.evictable > room {
		return false
	}
	o.dropOldest(e.Level, account.held-room, stats.QueueFull)
	return true
}

func (o *Outbox) enqueue(e *entry, wakes *Wakes) {
	if stale := o.backlog.stale(e); stale != nil {
		o.drop(stale, stats.Superseded)
		if stale.Level == e.Level {
			o.backlog.replace(stale, e)
			return
		}
		o.backlog.makeTombstone(stale)
		o.charge(stale)
	}
	// Behind other entries, this one changes nothing for the dispatcher.
	if o.dispatcher != nil && o.backlog.len(e.Level) == 0 {
		wakes.add(o.dispatcher, e.Level == 0)
	}
	o.backlog.push(e)
}

// Recheck makes the entries that are here now pass a test of their topic before they are sent.
func (o *Outbox) Recheck(mayRead func(topic string) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.recheck = recheck{o.lastOrder, mayRead}
}

// Restrict is Recheck for all entries, later ones too.
func (o *Outbox) Restrict(mayRead func(topic string) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.recheck = recheck{math.MaxUint64, mayRead}
}

// heldBytes returns about how much waits in memory or is in flight.
func (o *Outbox) heldBytes() (bytes int) {
	for i := range o.accounts {
		bytes += int(min(o.accounts[i].held, 1<<24))
	}
	return bytes
}

func (o *Outbox) waiting(level int) int {
	if o.diskQueues == nil {
		return o.backlog.len(level)
	}
	return o.backlog.len(level) + o.diskQueues[level].count()
}

// Close ends the session, whose client must be offline. It returns the deliveries
// of shared subscriptions that may still go to another member, and drops the rest.
func (o *Outbox) Close() (orphans []message.Delivery) {
	o.pool.mu.Lock()
	delete(o.pool.outboxes, o)
	o.pool.mu.Unlock()

	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	abandon := func(e *entry) {
		if e.shared() && (e.id == 0 || e.QoS == 1) {
			o.release(e)
			orphans = append(orphans, e.abandoned())
		} else {
			o.drop(e, stats.SessionEnded)
		}
	}
	for _, fl := range o.flights.inOrder() {
		if fl.released {
			o.release(&fl.entry)
		} else {
			abandon(&fl.entry)
		}
	}
	for level := range o.accounts {
		o.backlog.deleteUnsent(level, func(e entry) bool {
			abandon(&e)
			return true
		})
		o.count(o.waiting(level), stats.SessionEnded, level) // those on disk
	}
	o.backlog, o.flights, o.diskQueues = backlog{}, flights{}, nil
	o.forgetMarksIfEmpty()
	return orphans
}

// requeue prepares the outbox for a new connection: each flight waits to be
// sent again, ahead of its level. It returns the identifiers that await PUBREL.
func (o *Outbox) requeue() (released []uint16) {
	for _, fl := range o.flights.inOrder() {
		if fl.released {
			released = append(released, fl.id)
			continue
		}
		if fl.sent = (time.Time{}); !fl.aside {
			o.backlog.lanes[laneResend].Push(fl.Level, fl.entry)
		}
	}
	return released
}

// detach drops what does not outlive a connection.
func (o *Outbox) detach() {
	o.dispatcher, o.flights.reserved = nil, nil
	for level := range o.accounts {
		o.dropOldest(level, o.accounts[level].evictable, stats.Offline)
		o.backlog.lanes[laneResend].DeleteFunc(level, func(entry) bool { return true })
	}
	o.supersedeFlights()
	o.trim()
}

func (o *Outbox) trim() {
	o.backlog.trim()
	o.flights.trim()
}
