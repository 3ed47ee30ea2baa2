package auth

import (
	"slices"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// unnamedLevel stands for the topic levels that no rule or filter names. No valid one has it.
const unnamedLevel = "\x00"

// Covers tells whether a may read every topic that another client may read under some filters.
//
// A topic that only the other may read lies within a filter and one of the other's grants, and
// either within one of a's denials or outside a's grants. So the most general topics of those
// overlaps are tried.
func (a *Access) Covers(other *Access, filters []string) bool {
	if a == nil {
		return true
	}
	grants, _ := other.filters(read)
	denials, deepest := a.filters(deny)
	denials = append(denials, []string{"#"})
	for _, filter := range filters {
		levels := strings.Split(filter, "/")
		for _, grant := range grants {
			granted := overlap(levels, grant)
			for i := 0; granted != nil && i < len(denials); i++ {
				if slices.ContainsFunc(examples(overlap(granted, denials[i]), deepest+1), func(name string) bool {
					return topic.Matches(filter, name) && other.MayRead(name) && !a.MayRead(name)
				}) {
					return false
				}
			}
		}
	}
	return true
}

// filters returns the levels of the rules that have a right, and the most levels of any rule.
func (a *Access) filters(with right) (found [][]string, deepest int) {
	note := func(filter string, r right) {
		if deepest = max(deepest, topic.Depth(filter)); r&with != 0 {
			found = append(found, strings.Split(filter, "/"))
		}
	}
	if a == nil || a.open {
		note("#", read|write)
	}
	if a == nil {
		return found, deepest
	}
	for _, rules := range []*topic.Tree[right]{a.own, a.granted} {
		if rules != nil {
			for filter, r := range rules.All() {
				note(filter, r)
			}
		}
	}
	for _, pattern := range a.patterns {
		note(pattern.filter, pattern.right)
	}
	return found, deepest
}

// overlap returns the filter for the topics that two filters both match, or nil if there are none.
func overlap(a, b []string) (both []string) {
	for ; ; a, b = a[1:], b[1:] {
		switch {
		case len(a) > 0 && a[0] == "#":
			return append(both, b...)
		case len(b) > 0 && b[0] == "#":
			return append(both, a...)
		case len(a) == 0 && len(b) == 0:
			return both
		case len(a) == 0 || len(b) == 0:
			return nil
		case a[0] == "+":
			both = append(both, b[0])
		case b[0] == "+" || a[0] == b[0]:
			both = append(both, a[0])
		default:
			return nil
		}
	}
}

// examples returns the most general topics that a filter matches, one of each length up to a depth.
func examples(filter []string, depth int) (names []string) {
	open := len(filter) > 0 && filter[len(filter)-1] == "#"
	if open {
		filter = filter[:len(filter)-1]
	}
	for levels := slices.Clone(filter); ; levels = append(levels, "+") {
		if name := strings.Join(levels, "/"); name != "" {
			names = append(names, strings.ReplaceAll(name, "+", unnamedLevel))
		}
		if !open || len(levels) > max(depth, len(filter)) {
			return names
		}
	}
}
