package topic

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func keysOf(segments ...string) *rapid.Generator[string] {
	levels := rapid.SliceOfN(rapid.SampledFrom(segments), 1, 4)
	return rapid.Map(levels, func(levels []string) string { return strings.Join(levels, "/") })
}

var (
	anyName   = keysOf("a", "b", "", "$s").Filter(ValidName)
	anyFilter = keysOf("a", "b", "", "$s", "+", "+", "#").Filter(ValidFilter)
)

func naiveMatch(filter, name string) bool {
	if name[0] == '$' && (filter[0] == '+' || filter[0] == '#') {
		return false
	}
	want, got := strings.Split(filter, "/"), strings.Split(name, "/")
	for i, level := range want {
		if level == "#" {
			return true
		}
		if i == len(got) || level != "+" && level != got[i] {
			return false
		}
	}
	return len(want) == len(got)
}

func TestMatchesAgreesWithNaiveMatcher(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		filter := anyFilter.Draw(t, "filter")
		for _, name := range rapid.SliceOfN(anyName, 20, 20).Draw(t, "names") {
			if got := Matches(filter, name); got != naiveMatch(filter, name) {
				t.Fatalf("Matches(%q, %q) = %v", filter, name, got)
			}
		}
	})
}

func TestTreeOfFiltersAgreesWithModel(t *testing.T) {
	checkAgainstModel(t, anyFilter, anyName, (*Tree[string]).Filters, naiveMatch)
}

func TestTreeOfNamesAgreesWithModel(t *testing.T) {
	names := func(tree *Tree[string], filter string, visit func(string)) { tree.Names(filter, func() {}, visit) }
	checkAgainstModel(t, anyName, anyFilter, names,
		func(name, filter string) bool { return naiveMatch(filter, name) })
}

func checkAgainstModel(t *testing.T, keys, queries *rapid.Generator[string],
	search func(*Tree[string], string, func(string)), matches func(key, query string) bool,
) {
	rapid.Check(t, func(t *rapid.T) {
		var tree Tree[string]
		model := map[string]string{}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				tree.Set(key, key)
				model[key] = key
			},
			"get and delete": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				if got, ok := tree.Get(key); got != model[key] || ok != (got != "") {
					t.Fatalf("Get(%q) = %q, %v", key, got, ok)
				}
				tree.Delete(key)
				delete(model, key)
			},
			"": func(t *rapid.T) {
				if all := maps.Collect(tree.All()); !maps.Equal(all, model) || tree.Len() != len(model) {
					t.Fatalf("tree of length %d holds %q, want %q", tree.Len(), all, model)
				}
				query := queries.Draw(t, "query")
				var got []string
				search(&tree, query, func(key string) { got = append(got, key) })
				slices.Sort(got)
				want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)),
					func(key string) bool { return !matches(key, query) })
				if !slices.Equal(got, want) {
					t.Fatalf("%q found %q, want %q", query, got, want)
				}
			},
		})
		for key := range model {
			tree.Delete(key)
		}
		if !tree.root.empty() {
			t.Fatal("nodes are left after the last key went")
		}
	})
}

func plantTree() *Tree[int] {
	var tree Tree[int]
	for i := range 100_000 {
		tree.Set(fmt.Sprintf("plant/%d/temperature", i), 1)
	}
	tree.Set("plant/+/temperature", 1)
	tree.Set("plant/#", 1)
	return &tree
}

func TestFiltersDoesNotAllocate(t *testing.T) {
	tree := plantTree()
	allocations := testing.AllocsPerRun(10, func() {
		found := 0
		tree.Filters("plant/7/temperature", func(n int) { found += n })
		if found != 3 {
			t.Errorf("found %d filters, want 3", found)
		}
	})
	if allocations != 0 {
		t.Errorf("Filters made %v allocations", allocations)
	}
}

func BenchmarkFilters(b *testing.B) {
	tree := plantTree()
	for b.Loop() {
		tree.Filters("plant/7/temperature", func(int) {})
	}
}
