// Package control runs a subscriber's outbound life: what waits for it, what is
// in flight, and what is written next.
//
// An Outbox belongs to a session and outlives its connections. A Dispatcher
// belongs to one connection, and writes to it when package pace allows. Behind
// them the backlog and the planner are plain state machines.
//
// The package serves package broker, which is the API for embedding priomq.
package control

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// Level is the policy of one priority level.
type Level struct {
	Queue    int64   // the bytes that one session may hold at this level
	MinShare float64 // the fraction of the bytes that it gets while it waits
}

// A search for messages to evict visits every session, so one that found
// none is not repeated at once.
const reclaimPause = 100 * time.Millisecond

// Pool is the memory that all outboxes of a broker share.
type Pool struct {
	levels   []Level
	ceilings []int64 // for each level, how full the pool may be
	retained int64   // the most that one session may borrow from the retained store
	ledger   *stats.Ledger
	used     atomic.Int64
	dropped  atomic.Pointer[func(string, message.Delivery, stats.Reason)]

	turns    *runQueue
	searches []search // by level, so that an alarm does not wait for bulk's

	mu       sync.Mutex
	outboxes map[*Outbox]struct{}
}

// search admits one search for messages to evict at a time. It is locked before any outbox.
type search struct {
	sync.Mutex
	notBefore time.Time
}

// NewPool returns a pool of the given size for levels listed most urgent first.
// Retained is the size of the retained store.
func NewPool(levels []Level, size, retained int64, ledger *stats.Ledger) *Pool {
	p := &Pool{
		levels: levels, retained: retained, ledger: ledger,
		outboxes: map[*Outbox]struct{}{}, searches: make([]search, len(levels)), turns: newRunQueue(),
	}
	for level := range levels {
		p.ceilings = append(p.ceilings, message.Ceiling(size, level, len(levels)))
	}
	return p
}

// Used returns the bytes that all outboxes hold.
func (p *Pool) Used() int64 { return p.used.Load() }

func (p *Pool) limit(level int, held int64) int64 { return message.Limit(p.ceilings[level], held) }

// take reserves room for a session that already holds some bytes at the level.
func (p *Pool) take(level int, held, cost int64) bool {
	if p.used.Add(cost) <= p.limit(level, held) {
		return true
	}
	p.used.Add(-cost)
	return false
}

// reclaim makes room for a message by evicting QoS 0 messages that are no more
// urgent than it: lowest level first, from the longest backlogs. It frees more
// than is needed now, so that it runs seldom.
func (p *Pool) reclaim(level int, held, cost int64, now time.Time) {
	search := &p.searches[level]
	search.Lock()
	defer search.Unlock()
	limit := p.limit(level, held)
	if p.Used()+cost <= limit || cost > limit || now.Before(search.notBefore) {
		return
	}
	goal := limit - cost - limit/64
	for victim := len(p.levels) - 1; victim >= level && p.Used() > goal; victim-- {
		p.evict(victim, goal, now)
	}
	if p.Used()+cost > limit {
		search.notBefore = now.Add(reclaimPause)
	}
}

func (p *Pool) evict(level int, goal int64, now time.Time) {
	sizes := map[*Outbox]int64{}
	p.mu.Lock()
	for o := range p.outboxes {
		p.mu.Unlock() // sessions may come and go meanwhile
		if size := o.evictable(level, now); size > 0 {
			sizes[o] = size
		}
		p.mu.Lock()
	}
	p.mu.Unlock()
	longestFirst := slices.SortedFunc(maps.Keys(sizes), func(a, b *Outbox) int { return cmp.Compare(sizes[b], sizes[a]) })
	for _, o := range longestFirst {
		excess := p.Used() - goal
		if excess <= 0 {
			return
		}
		o.evict(level, excess)
	}
}
