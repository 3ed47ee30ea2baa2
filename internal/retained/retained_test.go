package retained_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/retained"
	"github.com/priomq/priomq/internal/store"
)

const high, low = 0, 1

var start = time.Unix(1e9, 0)

// costing returns a client's message that takes so many bytes of the budget.
func costing(cost int, topic string, level int) *message.Message {
	m := &message.Message{Topic: topic, Sender: "c", Received: start, Level: level, Retain: true}
	m.Payload = make([]byte, cost-m.Cost())
	return m
}

func removal(topic string, at time.Time) *message.Message {
	return &message.Message{Topic: topic, Sender: "c", Received: at, Retain: true}
}

func matching(s *retained.Store, filter string, now time.Time) (topics []string) {
	s.Each(filter, now, func(m *message.Message) { topics = append(topics, m.Topic) })
	return topics
}

func expect(t *testing.T, topics []string, want string) {
	t.Helper()
	if got := strings.Join(topics, " "); got != want {
		t.Fatalf("got the topics %q, want %q", got, want)
	}
}

func TestMostUrgentComeFirst(t *testing.T) {
	s := retained.New(1 << 20)
	for topic, level := range map[string]int{"a": 3, "b": 0, "c": 1, "c/deeper": 0} {
		s.Put(costing(500, topic, level))
	}
	expect(t, matching(s, "+", start), "b c a")
}

func TestWhatFits(t *testing.T) {
	s, own := retained.New(16000), costing(20000, "own", low)
	own.Sender = ""
	s.Put(costing(14000, "a", low))
	check := func(what string, m *message.Message, want bool) {
		t.Helper()
		if s.Fits(m) != want {
			t.Errorf("%s: Fits is %v", what, !want)
		}
	}
	check("bulk, up to the last sixteenth", costing(1000, "b", low), true)
	check("bulk, into the last sixteenth", costing(1001, "b", low), false)
	check("an alarm, up to the limit", costing(2000, "b", high), true)
	check("an alarm, past the limit", costing(2001, "b", high), false)
	check("a larger replacement", costing(15000, "a", low), true)
	s.Put(costing(2000, "b", high))
	check("an equal replacement in a full store", costing(14000, "a", low), true)
	check("a removal in a full store", removal("c", start), true)
	check("the broker's own in a full store", own, true)
}

func TestOldestTombstoneGoesWhenTheyPassTheirBudget(t *testing.T) {
	s := retained.New(8 * 4 * int64(removal("0", start).Cost())) // room for four
	s.Track(time.Hour, func(*message.Message, int) {})
	remove := func(i int) { s.Put(removal(fmt.Sprint(9-i), start.Add(time.Duration(i)*time.Second))) }
	for i := range 4 {
		remove(i)
	}
	expect(t, slices.Sorted(maps.Keys(maps.Collect(s.All(start)))), "6 7 8 9")
	remove(4)
	expect(t, slices.Sorted(maps.Keys(maps.Collect(s.All(start)))), "5 6 7 8")
}

func TestDiskFollowsAllButTheBrokersOwn(t *testing.T) {
	options := store.Options{Folder: t.TempDir(), Levels: []string{"high", "low"}, MaxSize: 1 << 20, MaxSession: 1 << 20, Log: zerolog.Nop()}
	run := func(use func(*retained.Store)) {
		disk, contents, err := store.Open(options)
		if err != nil {
			t.Fatal(err)
		}
		s := retained.New(1 << 30)
		s.Restore(disk, contents.Retained)
		disk.Begin()
		use(s)
		disk.End()
		if err := disk.Close(); err != nil {
			t.Fatal(err)
		}
	}
	run(func(s *retained.Store) {
		own := costing(500, "own", low)
		own.Sender = ""
		for _, m := range []*message.Message{costing(500, "a", low), costing(500, "b", high), own} {
			s.Put(m)
		}
		if s.Fits(costing(2<<20, "large", high)) {
			t.Error("a message that is larger than the disk fits")
		}
	})
	run(func(s *retained.Store) {
		expect(t, matching(s, "#", start), "b a")
		s.Put(removal("b", start))
	})
	run(func(s *retained.Store) { expect(t, matching(s, "#", start), "a") })
}
