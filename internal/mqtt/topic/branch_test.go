package topic

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
)

func TestAWideBranchFindsEveryKeyWhileItGrowsAndChurns(t *testing.T) {
	var tree Tree[int]
	model, random := map[int]bool{}, rand.New(rand.NewPCG(1, 2))
	check := func(n int) {
		matched := false
		tree.Filters(strconv.Itoa(n)+"/x", func(value int) { matched = value == n })
		if matched != model[n] {
			t.Fatalf("key %d of %d: matched is %v", n, len(model), matched)
		}
	}
	const keys = 8 * wideBranch
	for step := range 12 * keys {
		n := random.IntN(keys)
		if model[n] {
			tree.Delete(strconv.Itoa(n) + "/+")
			delete(model, n)
		} else {
			tree.Set(strconv.Itoa(n)+"/+", n)
			model[n] = true
		}
		if check(n); step%wideBranch == 0 {
			for n := range keys {
				check(n)
			}
		}
	}
}

func TestAWideBranchRulesOutMostAbsentKeysAfterChurn(t *testing.T) {
	const held, tries = 4 * wideBranch, 10_000
	var tree Tree[int]
	for n := range 20 * held {
		tree.Set(strconv.Itoa(n), n)
		tree.Delete(strconv.Itoa(n - held))
	}
	passed := 0
	for n := range tries {
		if !tree.root.many.screen.rulesOut(strconv.Itoa(n)) {
			passed++
		}
	}
	if passed > tries/10 {
		t.Errorf("%d of %d removed keys pass the filter", passed, tries)
	}
}

func BenchmarkFiltersAmongUnrelated(b *testing.B) {
	const count = 100_000
	names := make([]string, count)
	for n := range names {
		names[n] = fmt.Sprintf("a/b/%d", count+n)
	}
	for _, shapes := range [][]string{{"b/%d"}, {"a/b/%d/+"}, {"+/+/%d/x"}, {"a/b/%d/#", "a/+/%d", "+/+/%d/#"}} {
		var tree Tree[int]
		for n := range count {
			tree.Set(fmt.Sprintf(shapes[n%len(shapes)], n), n)
		}
		b.Run(strings.Join(shapes, ","), func(b *testing.B) {
			for n := 0; b.Loop(); n++ {
				tree.Filters(names[n%count], func(int) { b.Fatal("an unrelated filter matches") })
			}
		})
	}
}
