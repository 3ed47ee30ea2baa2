// Package pqueue is a priority queue for a small number of levels: most urgent
// first, and first in, first out within a level.
//
// It is a heap of per-level rings, so no operation but DeleteFunc costs more
// when the backlog is longer.
package pqueue

import (
	"iter"
	"slices"
)

// Queue holds items by level. Level 0 is the most urgent. The zero value is an
// empty queue. A Queue is not safe for concurrent use, and a pointer that it
// returns is valid until its next change.
type Queue[T any] struct {
	rings []ring[T]
	heap  []int // the levels that hold items, as a binary min-heap
}

// Push adds an item at the back of its level and returns its position there,
// which At accepts for as long as the item waits.
func (q *Queue[T]) Push(level int, item T) (position uint64) {
	if missing := level + 1 - len(q.rings); missing > 0 {
		q.rings = append(q.rings, make([]ring[T], missing)...)
	}
	r := &q.rings[level]
	if r.len() == 0 {
		q.heap = append(q.heap, level)
		q.siftUp(len(q.heap) - 1)
	}
	return r.push(item)
}

// Top returns the most urgent level that holds an item.
func (q *Queue[T]) Top() (level int, ok bool) {
	if len(q.heap) == 0 {
		return 0, false
	}
	return q.heap[0], true
}

// Len returns the number of items at a level.
func (q *Queue[T]) Len(level int) int {
	if level >= len(q.rings) {
		return 0
	}
	return q.rings[level].len()
}

// Front returns the oldest item of a level, or nil.
func (q *Queue[T]) Front(level int) *T {
	if q.Len(level) == 0 {
		return nil
	}
	r := &q.rings[level]
	return r.at(r.head)
}

// At returns the item that Push placed at a position, or nil if it has left.
func (q *Queue[T]) At(level int, position uint64) *T {
	if q.Len(level) == 0 {
		return nil
	}
	r := &q.rings[level]
	if position < r.head || position >= r.tail {
		return nil
	}
	return r.at(position)
}

// All yields the items of a level, oldest first. The queue must not change meanwhile.
func (q *Queue[T]) All(level int) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for i := range q.Len(level) {
			if r := &q.rings[level]; !yield(r.at(r.head + uint64(i))) {
				return
			}
		}
	}
}

// Pop removes and returns the oldest item of a level.
func (q *Queue[T]) Pop(level int) (item T, ok bool) {
	if q.Len(level) == 0 {
		return item, false
	}
	item = *q.Front(level)
	q.Discard(level)
	return item, true
}

// Discard is Pop for a caller that has read the item through Front.
func (q *Queue[T]) Discard(level int) {
	if q.Len(level) == 0 {
		return
	}
	r := &q.rings[level]
	if r.discard(); r.len() == 0 {
		q.unlist(level)
	}
}

// DeleteFunc removes the items of a level for which remove returns true, and
// keeps the order of the rest. Earlier positions at that level become void.
func (q *Queue[T]) DeleteFunc(level int, remove func(T) bool) {
	for range q.Len(level) {
		if item, _ := q.Pop(level); !remove(item) {
			q.Push(level, item)
		}
	}
}

// Trim gives back the memory of the levels that are empty.
func (q *Queue[T]) Trim() {
	for i := range q.rings {
		if r := &q.rings[i]; r.len() == 0 {
			r.slots = nil
		}
	}
}

// unlist takes a level off the heap: it lifts the level to the root, then sinks
// the last leaf from there.
func (q *Queue[T]) unlist(level int) {
	for i := slices.Index(q.heap, level); i > 0; i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	last := len(q.heap) - 1
	q.heap[0] = q.heap[last]
	q.heap = q.heap[:last]
	q.siftDown(0)
}

func (q *Queue[T]) siftUp(i int) {
	for h := q.heap; i > 0 && h[i] < h[(i-1)/2]; i = (i - 1) / 2 {
		h[i], h[(i-1)/2] = h[(i-1)/2], h[i]
	}
}

func (q *Queue[T]) siftDown(i int) {
	h := q.heap
	for child := 2*i + 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && h[child+1] < h[child] {
			child++
		}
		if h[i] < h[child] {
			return
		}
		h[i], h[child] = h[child], h[i]
	}
}
