// Package express puts in order the messages of the top level, which reach a node twice:
// as a copy straight from the node where they were published, and later through the log.
//
// A copy may be delivered once all of its node's earlier messages have come, either way.
// It is a pure state machine, and needs a lock around it.
package express

import (
	"iter"
	"slices"
)

// Each node's copies are kept up to this many and this size, of those that are early and of those that are held.
const (
	mostCopies = 4096
	mostBytes  = 8 << 20
)

// Sequencer keeps values of the caller's, one for each copy. The zero value knows no node.
type Sequencer[T any] struct{ origins map[string]*origin[T] }

// origin is one run of a node, which numbers its messages from 1.
type origin[T any] struct {
	run  uint64
	next uint64 // all below it have come, or never will
	// early have been released, and the log has yet to bring them. held wait behind a gap.
	early, held copies[T]
}

// copies are in rising order.
type copies[T any] struct {
	list  []numbered[T]
	bytes int
}

type numbered[T any] struct {
	number uint64
	size   int
	value  T
}

func (c *copies[T]) full() bool { return len(c.list) >= mostCopies || c.bytes >= mostBytes }

func (c *copies[T]) push(n numbered[T]) { c.list, c.bytes = append(c.list, n), c.bytes+n.size }

func (c *copies[T]) pop() numbered[T] {
	first := c.list[0]
	c.list[0] = numbered[T]{}
	c.list, c.bytes = c.list[1:], c.bytes-first.size
	return first
}

// through removes the copies up to a number, and returns the one that has it.
func (c *copies[T]) through(number uint64) (value T, found bool) {
	for len(c.list) > 0 && c.list[0].number <= number {
		if n := c.pop(); n.number == number {
			value, found = n.value, true
		}
	}
	return value, found
}

// Start follows a run of a node, in place of any other. Last is the highest of its numbers that the log has brought.
func (s *Sequencer[T]) Start(node string, run, last uint64) {
	if s.origins == nil {
		s.origins = map[string]*origin[T]{}
	}
	s.origins[node] = &origin[T]{run: run, next: last + 1}
}

// Copy takes a copy, and returns those that may be delivered now, in order.
// One that it does not keep is left to the log.
func (s *Sequencer[T]) Copy(node string, run, number uint64, size int, value T) (released []T) {
	o := s.origins[node]
	if o == nil || o.run != run || number < o.next {
		return nil
	}
	if held := o.held.list; len(held) > 0 && number <= held[len(held)-1].number || o.held.full() {
		return nil
	}
	o.held.push(numbered[T]{number, size, value})
	return o.release()
}

// Logged notes that the log has brought a message, and returns its copy if that was released.
// The log has the last word: the lower numbers that it has not brought were refused.
// The others that it returns may be delivered after this message.
func (s *Sequencer[T]) Logged(node string, number uint64) (early T, wasEarly bool, released []T) {
	o := s.origins[node]
	if o == nil {
		return early, false, nil
	}
	early, wasEarly = o.early.through(number)
	o.held.through(number)
	o.next = max(o.next, number+1)
	return early, wasEarly, o.release()
}

func (o *origin[T]) release() (released []T) {
	for len(o.held.list) > 0 && o.held.list[0].number == o.next {
		for o.early.full() { // should the log still bring the oldest, it arrives twice
			o.early.pop()
		}
		n := o.held.pop()
		o.early.push(n)
		o.next, released = o.next+1, append(released, n.value)
	}
	return released
}

// Early yields the copies that were released and that the log has yet to bring, each node's in order.
func (s *Sequencer[T]) Early() iter.Seq[T] {
	return func(yield func(T) bool) {
		for _, o := range s.origins {
			if slices.ContainsFunc(o.early.list, func(n numbered[T]) bool { return !yield(n.value) }) {
				return
			}
		}
	}
}
