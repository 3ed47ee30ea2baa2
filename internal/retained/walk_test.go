package retained_test

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/retained"
)

func numbered(n int) string { return fmt.Sprintf("%d/%d", n/3, n%3) }

func filled(count int) *retained.Store {
	s := retained.New(1 << 30)
	for n := range count {
		s.Put(costing(500, numbered(n), low))
	}
	return s
}

func TestEveryWalkLetsPublishersIn(t *testing.T) {
	ignore := func(*message.Message) {}
	for name, walk := range map[string]func(*retained.Store){
		"replay":            func(s *retained.Store) { s.Each("#", start, ignore) },
		"without any match": func(s *retained.Store) { s.Each("+/none", start, ignore) },
		"removals":          func(s *retained.Store) { s.EachRemoval("#", start, ignore) },
		"all":               func(s *retained.Store) { s.All(start)(func(string, *message.Message) bool { return true }) },
	} {
		s, unlocked := filled(9000), 0
		s.YieldWith(func() {
			if s.TryLock() {
				unlocked++
				s.Unlock()
			}
		})
		if walk(s); unlocked < 10 {
			t.Errorf("%s: the store was unlocked %d times", name, unlocked)
		}
	}
}

func TestShortReplayDoesNotWaitForALongOne(t *testing.T) {
	s, got := filled(300), []string(nil)
	s.YieldWith(func() { got = matching(s, "7/1", start) })
	matching(s, "#", start)
	expect(t, got, "7/1")
}

func TestReplayGivesEachTopicsNewestWhileTheStoreChanges(t *testing.T) {
	const count = 600
	rapid.Check(t, func(t *rapid.T) {
		s, removed, visits := filled(count), map[string]bool{}, map[string]int{}
		s.YieldWith(func() {
			first, removes := rapid.IntRange(0, count).Draw(t, "first"), rapid.Bool().Draw(t, "removes")
			for n := range rapid.IntRange(0, count).Draw(t, "changes") {
				if topic := numbered(first + n); removes {
					removed[topic] = true
					s.Put(removal(topic, start))
				} else {
					s.Put(costing(500, topic, n%2))
				}
			}
		})
		s.Each("#", start, func(m *message.Message) {
			visits[m.Topic]++
			if newest, _ := s.Get(m.Topic); m != newest || visits[m.Topic] > 1 {
				t.Fatalf("visit %d of %s; with its newest message: %v", visits[m.Topic], m.Topic, m == newest)
			}
		})
		for n := range count {
			if topic := numbered(n); visits[topic] == 0 && !removed[topic] {
				t.Fatalf("%s was left out", topic)
			}
		}
	})
}

func TestFullStoreClearsAwayOnlyWhatMakesRoom(t *testing.T) {
	s := retained.New(100 * 500)
	for n := range 100 {
		m := costing(500, numbered(n), high)
		m.Expires, m.Expiry = true, uint32(100-n)
		s.Put(m)
	}
	next := costing(1000, "next", high)
	if next.Received = start.Add(50 * time.Second); !s.Fits(next) || s.Len() != 98 {
		t.Errorf("%d messages are left, want 98 and room", s.Len())
	}
}
