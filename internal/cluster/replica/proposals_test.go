package replica

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
)

func named(name string) proposal { return proposal{command: &machine.Unsubscribe{Filter: name}} }

// drain returns the batches that may be submitted now, as "number:names".
func drain(q *proposals) string {
	var batches []string
	for number, commands := q.next(); commands != nil; number, commands = q.next() {
		text := fmt.Sprint(number, ":")
		for _, command := range commands {
			if u, ok := command.(*machine.Unsubscribe); ok {
				text += u.Filter
			} else {
				text += "-"
			}
		}
		batches = append(batches, text)
	}
	return strings.Join(batches, " ")
}

func same[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestUrgentCommandsPassAFullWindow(t *testing.T) {
	var q proposals
	for _, name := range "abcd" {
		p := named(string(name))
		p.bytes = batchBytes
		q.add(p, false)
	}
	same(t, drain(&q), "1:a 2:b")
	q.add(named("U"), true)
	same(t, drain(&q), "3:U")
	q.settle()
	q.settle()
	q.add(named("V"), true)
	same(t, drain(&q), "4:Vc 5:d")
	q.rewind()
	same(t, drain(&q), "3:U 4:Vc 5:d")
	for range 3 {
		q.settle()
	}
	same(t, q.bytes, 0)
}

func TestStreamOfUrgentCommandsLeavesTheWindowOpen(t *testing.T) {
	var q proposals
	for _, name := range "UVW" {
		q.add(named(string(name)), true)
		drain(&q)
	}
	q.add(named("a"), false)
	same(t, drain(&q), "4:a")
}

func TestAbandonedCommandsAreNeverSubmittedAgain(t *testing.T) {
	var q proposals
	var told []string
	impatient := func(name string) proposal {
		p := named(name)
		p.abandoned = func(inDoubt bool) { told = append(told, fmt.Sprint(name, inDoubt)) }
		return p
	}
	q.add(impatient("a"), false)
	q.add(named("b"), false)
	same(t, drain(&q), "1:ab")
	q.add(impatient("c"), true)
	q.add(named("d"), false)
	for _, notice := range q.abandon() {
		notice()
	}
	same(t, strings.Join(told, " "), "atrue cfalse")
	q.rewind()
	same(t, drain(&q), "1:-b 2:d")
	q.settle()
	q.settle()
	same(t, q.bytes, 0)
}

func TestQuorum(t *testing.T) {
	// ticks returns at which of them the node gives up.
	ticks := func(q *quorum, n int, led, waiting bool) (at []int) {
		for i := 1; i <= n; i++ {
			if q.tick(led, waiting) == giveUp {
				at = append(at, i)
			}
		}
		return at
	}
	q := quorum{joined: true}
	same(t, len(ticks(&q, 1000, true, false)), 0)
	same(t, len(ticks(&q, leaderlessTicks-1, false, true)), 0) // an election
	same(t, q.behind(), false)
	q.progress()
	same(t, slices.Equal(ticks(&q, 1000, false, false), []int{leaderlessTicks}), true)
	same(t, q, quorum{lost: true, stalled: 1000})
	same(t, q.behind(), false) // cut off, it serves clean sessions

	q.tick(true, true)
	same(t, q.lost, false)
	same(t, q.behind(), true)
	same(t, slices.Equal(ticks(&q, 1000, true, true), []int{stalledTicks - 1}), true)
	same(t, q.behind(), true)
}
