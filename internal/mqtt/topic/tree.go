package topic

import (
	"iter"
	"strings"
)

// Tree maps topic names or filters to values. The zero value is an empty tree.
//
// It has no lock: any number of readers may run at once, but Set and Delete
// need the tree to themselves, and must not be called during Filters.
type Tree[V any] struct {
	root node[V]
	size int
}

// Len returns the number of keys.
func (t *Tree[V]) Len() int { return t.size }

// Get returns the value stored under exactly this key.
func (t *Tree[V]) Get(key string) (value V, ok bool) {
	n := &t.root
	for segment := range strings.SplitSeq(key, separator) {
		if n = n.child(segment); n == nil {
			return value, false
		}
	}
	return n.value, n.occupied
}

// Set stores value under key, in place of any earlier one.
func (t *Tree[V]) Set(key string, value V) {
	n := &t.root
	for segment := range strings.SplitSeq(key, separator) {
		child := n.child(segment)
		if child == nil {
			child = n.addChild(segment)
		}
		n = child
	}
	if !n.occupied {
		t.size++
	}
	n.value, n.occupied = value, true
}

// Delete removes key, if present, and the nodes that only it needed.
func (t *Tree[V]) Delete(key string) {
	if t.root.remove(key) {
		t.size--
	}
}

func (n *node[V]) remove(key string) (found bool) {
	segment, rest, more := cut(key)
	child := n.child(segment)
	if child == nil {
		return false
	}
	if more {
		found = child.remove(rest)
	} else {
		var zero V
		found = child.occupied
		child.value, child.occupied = zero, false
	}
	if child.empty() {
		n.removeChild(segment)
	}
	return found
}

// All yields every key and its value, in no particular order. The tree may change meanwhile, as in Names.
func (t *Tree[V]) All() iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		t.root.yieldBelow(nil, yield)
	}
}

func (n *node[V]) yieldBelow(prefix []byte, yield func(string, V) bool) bool {
	for child := range n.children() {
		key := append(prefix, child.segment...)
		if child.occupied && !yield(string(key), child.value) {
			return false
		}
		if !child.yieldBelow(append(key, separator...), yield) {
			return false
		}
	}
	return true
}
