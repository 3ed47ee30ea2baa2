package topic

// Filters calls visit once for each value whose key, a filter, matches the
// valid topic name, in no particular order. It does not allocate.
func (t *Tree[V]) Filters(name string, visit func(V)) {
	t.root.matchFilters(name, !reserved(name), visit)
}

// matchFilters loops down the literal path and recurses only at a "+".
func (n *node[V]) matchFilters(name string, wildcards bool, visit func(V)) {
	for {
		segment, rest, more := cut(name)
		if wildcards && n.hasMultiLevel {
			n.multi().visitValue(visit)
		}
		if wildcards && n.hasSingleLevel {
			if more {
				n.single().matchFilters(rest, true, visit)
			} else {
				n.single().endOfName(visit)
			}
		}
		if n = n.child(segment); n == nil {
			return
		}
		if !more {
			n.endOfName(visit)
			return
		}
		name, wildcards = rest, true
	}
}

// endOfName visits the filter that ends at n, and the "#" below it, which
// matches its parent level too.
func (n *node[V]) endOfName(visit func(V)) {
	n.visitValue(visit)
	if n.hasMultiLevel {
		n.multi().visitValue(visit)
	}
}

// Names calls visit once for each value whose key, a topic name, the valid
// filter matches, in no particular order. It calls step before each level that a
// wildcard makes it try, matching or not, so that the caller can pause a long search.
//
// Both may change the tree. A key that is added meanwhile may be visited or not.
func (t *Tree[V]) Names(filter string, step func(), visit func(V)) {
	t.root.matchNames(filter, true, step, visit)
}

func (n *node[V]) matchNames(filter string, atRoot bool, step func(), visit func(V)) {
	segment, rest, more := cut(filter)
	if segment != singleLevel && segment != multiLevel {
		if child := n.child(segment); child != nil {
			child.matchRest(rest, more, step, visit)
		}
		return
	}
	if segment == multiLevel {
		n.visitValue(visit)
		rest, more = multiLevel, true
	}
	for child := range n.children() {
		if step(); !atRoot || !reserved(child.segment) {
			child.matchRest(rest, more, step, visit)
		}
	}
}

func (n *node[V]) matchRest(rest string, more bool, step func(), visit func(V)) {
	if more {
		n.matchNames(rest, false, step, visit)
	} else {
		n.visitValue(visit)
	}
}

func (n *node[V]) visitValue(visit func(V)) {
	if n.occupied {
		visit(n.value)
	}
}
