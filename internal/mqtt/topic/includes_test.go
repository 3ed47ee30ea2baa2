package topic

import (
	"slices"
	"testing"
)

func TestIncludesAgreesWithMatches(t *testing.T) {
	spell := func(depth int, levels ...string) []string {
		all, last := slices.Clone(levels), levels
		for range depth - 1 {
			var longer []string
			for _, start := range last {
				for _, level := range levels {
					longer = append(longer, start+"/"+level)
				}
			}
			all, last = append(all, longer...), longer
		}
		return all
	}
	names := spell(4, "a", "$s", "other")
	filters := slices.DeleteFunc(spell(3, "a", "$s", "+", "#"), func(f string) bool { return !ValidFilter(f) })
	for _, wide := range filters {
		for _, narrow := range filters {
			want := !slices.ContainsFunc(names, func(name string) bool { return Matches(narrow, name) && !Matches(wide, name) })
			if Includes(wide, narrow) != want {
				t.Errorf("Includes(%q, %q) is not %v", wide, narrow, want)
			}
		}
	}
}
