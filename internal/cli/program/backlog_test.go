package program

import (
	"testing"
	"time"
)

// newBacklog has a job of ten bytes for each letter.
func newBacklog(slots int, ids string) *backlog {
	b := &backlog{slots: slots}
	for _, id := range ids {
		b.add(&request{id: string(id), line: make([]byte, 10)})
	}
	return b
}

func expectHandOver(t *testing.T, b *backlog, want string) {
	t.Helper()
	got := ""
	for r := b.next(time.Time{}); r != nil; r = b.next(time.Time{}) {
		got += r.id
	}
	if got != want {
		t.Fatalf("handed over %q, want %q", got, want)
	}
}

func TestOnlyAJobThatWasReadAloneIsBlamed(t *testing.T) {
	for _, c := range []struct {
		read         int64
		blamed, next string
	}{{0, "", "abc"}, {1, "a", "bcd"}, {10, "a", "bcd"}, {11, "", "a"}, {30, "", "a"}} {
		b := newBacklog(3, "abcd")
		expectHandOver(t, b, "abc")
		blamed := ""
		if r := b.failed(c.read); r != nil {
			blamed = r.id
		}
		if blamed != c.blamed {
			t.Errorf("after %d bytes %q is blamed, want %q", c.read, blamed, c.blamed)
		}
		expectHandOver(t, b, c.next)
	}
}

func TestSuspectsRunAloneAndTheRestTogether(t *testing.T) {
	b := newBacklog(3, "abcd")
	expectHandOver(t, b, "abc")
	b.failed(20)
	expectHandOver(t, b, "a")
	b.answered("a")
	expectHandOver(t, b, "b")
	b.answered("b")
	expectHandOver(t, b, "cd")
}

func TestAbandonedJobKeepsOnlyASlotThatItHas(t *testing.T) {
	b, lost := newBacklog(1, "abc"), make(chan struct{})
	b.waiting[0].abandoned, b.waiting[1].abandoned = lost, lost
	expectHandOver(t, b, "a")
	close(lost)
	expectHandOver(t, b, "")
	b.answered("a")
	expectHandOver(t, b, "c")
}
