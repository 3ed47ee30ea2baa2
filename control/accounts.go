package control

import (
	"time"

	"github.com/priomq/priomq/internal/stats"
)

// account is what a session holds at one level.
type account struct {
	held      int64 // waiting and in flight
	evictable int64 // the part of it that is QoS 0
	awaited   int64 // how many of those entries are Awaited
	mayExpire bool
	nextSweep time.Time
}

// sweepPause spaces out the searches for expired messages in a full queue.
const sweepPause = time.Second

// book adds an entry to the session's accounts, or takes it off.
func (o *Outbox) book(e *entry, sign int64) {
	account, cost := &o.accounts[e.Level], sign*e.cost()
	account.held += cost
	account.mayExpire = account.mayExpire || e.Expires
	if e.QoS == 0 {
		if account.evictable += cost; e.Awaited {
			account.awaited += sign
		}
	}
	if e.borrowed {
		o.borrowed += sign * int64(e.Cost())
	}
}

// charge books an entry that cannot be refused.
func (o *Outbox) charge(e *entry) {
	o.book(e, +1)
	o.pool.used.Add(e.cost())
}

// release gives back the room of an entry that has left.
func (o *Outbox) release(e *entry) { o.pool.used.Add(-o.unbook(e)) }

// unbook is release for a caller that gives the bytes back to the pool itself.
func (o *Outbox) unbook(e *entry) (bytes int64) {
	o.book(e, -1)
	if e.stored && !o.closed { // an ended session leaves the disk as a whole
		o.unstore(e)
	}
	return e.cost()
}

func (o *Outbox) drop(e *entry, reason stats.Reason) {
	o.release(e)
	if !e.tombstone {
		o.countDrop(e, reason)
	}
}

func (o *Outbox) count(drops int, reason stats.Reason, level int) {
	if o.moved.Load() {
		return
	}
	o.dropped.Add(int64(drops))
	o.pool.ledger.DropMany(drops, reason, level, o.client)
}

func (o *Outbox) dropOldest(level int, bytes int64, reason stats.Reason) {
	for bytes > 0 {
		e, ok := o.backlog.pop(laneEvictable, level)
		if !ok {
			return
		}
		bytes -= e.cost()
		o.drop(&e, reason)
	}
}

// sweep keeps expired messages from holding the room that a fresh one needs.
func (o *Outbox) sweep(level int, now time.Time) {
	account := &o.accounts[level]
	if !account.mayExpire || now.Before(account.nextSweep) {
		return
	}
	account.mayExpire, account.nextSweep = false, now.Add(sweepPause)
	o.backlog.deleteUnsent(level, func(e entry) bool {
		account.mayExpire = account.mayExpire || e.Expires
		if !e.Expired(now) {
			return false
		}
		o.drop(&e, stats.Expired)
		return true
	})
}

// evictable returns the bytes that the pool may claim, once expired ones are gone.
func (o *Outbox) evictable(level int, now time.Time) int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sweep(level, now)
	return o.accounts[level].evictable
}

func (o *Outbox) evict(level int, bytes int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.dropOldest(level, bytes, stats.MemoryFull)
}
