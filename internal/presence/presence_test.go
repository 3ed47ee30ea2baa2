package presence

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// drain returns the topics of the waiting events, and checks that they travel as bulk.
func drain(t *testing.T, q *Queue) (topics []string) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	q.Run(ctx, func(m *message.Message) int {
		if m.Level != 1 || m.QoS != 0 || m.Retain {
			t.Errorf("an event is not at the lowest level, QoS 0 and unretained: %+v", m)
		}
		if topics = append(topics, strings.TrimPrefix(m.Topic, Prefix)); len(q.waiting) == 0 {
			cancel()
		}
		return 1
	}, func() {})
	return topics
}

func TestOnlyAnIDThatIsOneLevelGoesInTheTopic(t *testing.T) {
	q := NewQueue(stats.New([]string{"high", "low"}, zerolog.Nop()))
	for _, id := range []string{"pump 1", "a/b", "a+", "#", strings.Repeat("x", 257), "z"} {
		q.Add(&Event{Kind: Connected, Client: id})
	}
	want := []string{"connected/pump 1", "connected", "connected", "connected", "connected", "connected/z"}
	if got := drain(t, q); !slices.Equal(got, want) {
		t.Errorf("the topics are %q", got)
	}
}

func TestAFullQueueDropsAndCounts(t *testing.T) {
	ledger := stats.New([]string{"high", "low"}, zerolog.Nop())
	dropped := &ledger.Levels[1].Dropped[stats.EventsFull]
	q, large := NewQueue(ledger), &Event{User: strings.Repeat("x", mostBytes/4)}
	for range 6 {
		q.Add(large)
	}
	if published := len(drain(t, q)); published != 4 || dropped.Load() != 2 {
		t.Errorf("of 6 large events, %d are published and %d dropped", published, dropped.Load())
	}
	for small := (&Event{Client: "c"}); len(q.waiting) < mostEvents && dropped.Load() == 2; {
		q.Add(small)
	}
	if q.Add(&Event{}); dropped.Load() != 3 || len(q.waiting) != mostEvents {
		t.Errorf("%d events wait, and %d are dropped", len(q.waiting), dropped.Load())
	}
}
