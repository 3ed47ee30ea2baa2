package express

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestCopiesGoAheadOfTheLog(t *testing.T) {
	var s Sequencer[int]
	s.Start("a", 7, 10)
	copyOf := func(n int) []int { return s.Copy("a", 7, uint64(n), 1, n) }
	want := func(got []int, want ...int) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	want(copyOf(10))
	want(s.Copy("a", 6, 11, 1, 11))
	want(s.Copy("b", 7, 11, 1, 11))
	want(copyOf(11), 11)
	want(copyOf(13))
	want(copyOf(14))
	want(slices.Collect(s.Early()), 11)
	if _, wasEarly, released := s.Logged("a", 11); !wasEarly || released != nil {
		t.Fatalf("11: early %v, released %v", wasEarly, released)
	}
	_, wasEarly, released := s.Logged("a", 12)
	if want(released, 13, 14); wasEarly {
		t.Fatal("12 had no copy")
	}
}

func TestCopiesAreBounded(t *testing.T) {
	var s Sequencer[int]
	s.Start("a", 1, 0)
	s.Start("gap", 1, 0)
	for n := 1; n <= 3*mostCopies; n++ {
		if len(s.Copy("a", 1, uint64(n), 1, n)) != 1 {
			t.Fatalf("copy %d waits for the log", n)
		}
		s.Copy("gap", 1, uint64(n+1), mostBytes/4, n)
	}
	if early, held := len(slices.Collect(s.Early())), len(s.origins["gap"].held.list); early != mostCopies || held != 4 {
		t.Fatalf("%d early and %d held", early, held)
	}
}

// The model is a subscriber. Copies get lost, the log leaves out what was refused, and either may be ahead.
func TestEachLoggedMessageArrivesOnceAndInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var copies, log, got []uint64
		for n := range rapid.Uint64Range(0, 60).Draw(t, "messages") {
			if rapid.IntRange(0, 5).Draw(t, "copied") > 0 {
				copies = append(copies, n+1)
			}
			if rapid.IntRange(0, 5).Draw(t, "logged") > 0 {
				log = append(log, n+1)
			}
		}
		owed := slices.Clone(log)
		var s Sequencer[uint64]
		s.Start("a", 1, 0)
		for len(copies)+len(log) > 0 {
			if len(log) == 0 || len(copies) > 0 && rapid.Bool().Draw(t, "copy first") {
				n := copies[0]
				inTurn := n == 1 && len(got) == 0 || len(got) > 0 && got[len(got)-1] == n-1
				copies, got = copies[1:], append(got, s.Copy("a", 1, n, 1, n)...)
				if inTurn && !slices.Contains(got, n) {
					t.Fatalf("%d waits for the log, with no gap before it", n)
				}
				continue
			}
			_, wasEarly, released := s.Logged("a", log[0])
			if !wasEarly {
				got = append(got, log[0])
			}
			log, got = log[1:], append(got, released...)
		}
		if !slices.IsSorted(got) || len(slices.Compact(slices.Clone(got))) != len(got) {
			t.Fatalf("out of order, or doubled: %v", got)
		}
		for _, n := range owed {
			if !slices.Contains(got, n) {
				t.Fatalf("%d is missing from %v", n, got)
			}
		}
	})
}
