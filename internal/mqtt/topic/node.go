package topic

import (
	"iter"
	"strings"
)

// node is one level of one or more keys.
type node[V any] struct {
	segment string

	// Most nodes have at most one child, and a map costs several nodes' worth
	// of memory, so a lone child is kept in only. At most one of these is set.
	only *node[V]
	many *branch[V]

	value    V
	occupied bool

	// These spare the matcher two lookups on levels without wildcards.
	hasSingleLevel, hasMultiLevel bool
}

func (n *node[V]) child(segment string) *node[V] {
	if n.only != nil && n.only.segment == segment {
		return n.only
	}
	if n.many == nil {
		return nil
	}
	return n.many.child(segment)
}

// single returns the child "+", which must exist.
func (n *node[V]) single() *node[V] {
	if n.many != nil {
		return n.many.single
	}
	return n.only
}

// multi returns the child "#", which must exist.
func (n *node[V]) multi() *node[V] {
	if n.many != nil {
		return n.many.multi
	}
	return n.only
}

func (n *node[V]) children() iter.Seq[*node[V]] {
	return func(yield func(*node[V]) bool) {
		if n.only != nil {
			yield(n.only)
			return
		}
		if n.many == nil {
			return
		}
		for _, child := range n.many.all {
			if !yield(child) {
				return
			}
		}
	}
}

func (n *node[V]) addChild(segment string) *node[V] {
	// The segment may be a slice of a large packet, which it must not pin.
	child := &node[V]{segment: strings.Clone(segment)}
	switch {
	case n.many != nil:
		n.many.add(child)
	case n.only != nil:
		n.many = &branch[V]{all: map[string]*node[V]{}}
		n.many.add(n.only)
		n.many.add(child)
		n.only = nil
	default:
		n.only = child
	}
	n.markWildcard(segment, true)
	return child
}

func (n *node[V]) removeChild(segment string) {
	n.markWildcard(segment, false)
	if n.only = nil; n.many == nil {
		return
	}
	if n.many.remove(segment); len(n.many.all) == 1 {
		for _, last := range n.many.all {
			n.only = last
		}
		n.many = nil
	}
}

func (n *node[V]) markWildcard(segment string, present bool) {
	switch segment {
	case singleLevel:
		n.hasSingleLevel = present
	case multiLevel:
		n.hasMultiLevel = present
	}
}

func (n *node[V]) empty() bool {
	return !n.occupied && n.only == nil && n.many == nil
}
