// Package memory counts what clients make the broker hold outside its queues, and finds
// out how much the process may use.
package memory

import (
	"context"
	"sync/atomic"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Budget is a number of bytes that many holders share. A nil Budget has no bound.
type Budget struct {
	size  int64
	used  atomic.Int64
	freed atomic.Pointer[chan struct{}] // nil while nobody waits
}

// NewBudget returns a budget of a size, or nil for 0.
func NewBudget(size int64) *Budget {
	if size == 0 {
		return nil
	}
	return &Budget{size: size}
}

// Fraction returns a new budget of a part of this one's size.
func (b *Budget) Fraction(parts, of int64) *Budget {
	if b == nil {
		return nil
	}
	return NewBudget(b.size / of * parts)
}

// Fits tells whether a holder that has some bytes may have more. The more it
// would then have, the more it must leave free for smaller ones.
func (b *Budget) Fits(held, more int64) bool {
	return b == nil || b.used.Load()+more <= message.Limit(b.size, held+more)
}

// Take charges more bytes if they fit.
func (b *Budget) Take(held, more int64) bool {
	for b != nil {
		used := b.used.Load()
		if used+more > message.Limit(b.size, held+more) {
			return false
		}
		if b.used.CompareAndSwap(used, used+more) {
			break
		}
	}
	return true
}

// Await is Take that waits for room until ctx ends. It refuses at once what can never fit.
func (b *Budget) Await(ctx context.Context, held, more int64) bool {
	for b != nil && held+more <= message.Limit(b.size, held+more) {
		b.freed.CompareAndSwap(nil, new(make(chan struct{})))
		freed := b.freed.Load()
		if b.Take(held, more) {
			return true
		}
		if freed == nil {
			continue
		}
		select {
		case <-*freed:
		case <-ctx.Done():
			return false
		}
	}
	return b == nil
}

// Add charges bytes whether they fit or not. A negative number gives them back.
func (b *Budget) Add(bytes int64) {
	if b == nil {
		return
	}
	if b.used.Add(bytes); bytes < 0 && b.freed.Load() != nil {
		if freed := b.freed.Swap(nil); freed != nil {
			close(*freed)
		}
	}
}
