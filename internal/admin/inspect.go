package admin

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

const (
	// Of each level of a backlog, so many messages are counted, and so many bytes read from the disk.
	sampleMessages = 10_000
	sampleBytes    = 16 << 20
	samplePage     = 256 << 10

	turnPatience  = 5 * time.Second
	stepsPerYield = 2048
)

// SubscriptionPage is a part of a session's subscriptions, by filter.
type SubscriptionPage struct {
	Total         int            `json:"total"`
	Offset        int            `json:"offset"`
	Subscriptions []Subscription `json:"subscriptions"`
}

// Subscription is a filter with its options.
type Subscription struct {
	Filter            string `json:"filter"`
	QoS               byte   `json:"qos"`
	NoLocal           bool   `json:"no_local"`
	RetainAsPublished bool   `json:"retain_as_published"`
	Identifier        uint32 `json:"identifier"`
}

// TopicPage is a part of the topics in a session's backlog, most bytes first.
type TopicPage struct {
	Total  int `json:"total"`
	Offset int `json:"offset"`
	// Counted is how many messages the list stands for. It is less than QueuedMessages if the backlog is long.
	Counted        int64         `json:"counted"`
	QueuedMessages int64         `json:"queued_messages"`
	Topics         []QueuedTopic `json:"topics"`
}

// QueuedTopic is what waits on one topic at one level.
type QueuedTopic struct {
	Topic    string `json:"topic"`
	Level    string `json:"level"`
	Messages int64  `json:"messages"`
	Bytes    int64  `json:"bytes"` // of the payloads
}

// turn lets one costly request run at a time, so that all of them together take one processor.
type turn chan struct{}

func (t turn) take(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case t <- struct{}{}:
			early := &turnEnder{ResponseWriter: w, turn: t}
			defer early.end()
			next(early, r)
		case <-time.After(turnPatience):
			fail(w, http.StatusServiceUnavailable, "other requests of this kind keep the server busy; try again")
		case <-r.Context().Done():
		}
	}
}

// turnEnder ends a turn when the answer begins, so that a slow reader does not keep it.
type turnEnder struct {
	http.ResponseWriter
	turn turn // nil once it has ended
}

func (t *turnEnder) WriteHeader(status int) {
	t.end()
	t.ResponseWriter.WriteHeader(status)
}

func (t *turnEnder) end() {
	if t.turn != nil {
		<-t.turn
		t.turn = nil
	}
}

// steps counts the work of a long loop, and now and then lets the broker read its sockets.
type steps int

func (s *steps) add() {
	if *s++; *s%stepsPerYield == 0 {
		netpoll.Yield()
	}
}

func sortYielding[T any](all []T, compare func(a, b T) int) {
	var work steps
	slices.SortFunc(all, func(a, b T) int {
		work.add()
		return compare(a, b)
	})
}

// failNoSession says where else the session may be.
func (s *Server) failNoSession(w http.ResponseWriter, id string) {
	switch from := s.sources; {
	case from.Replica != nil && from.Replica.NodeOf(id) != "":
		fail(w, http.StatusNotFound, "%.100q is connected to the node %s; ask that node's admin server", id, from.Replica.NodeOf(id))
	case from.Node != nil:
		fail(w, http.StatusNotFound, "no session has the client id %.100q on this node; another node may have it", id)
	default:
		fail(w, http.StatusNotFound, "no session has the client id %.100q", id)
	}
}

func (s *Server) serveSubscriptions(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	offset, limit := q.span("offset", "limit")
	if !q.valid(w) {
		return
	}
	all, found := s.sources.Inventory.Subscriptions(r.PathValue("id"))
	if !found {
		s.failNoSession(w, r.PathValue("id"))
		return
	}
	sortYielding(all, func(a, b store.Subscription) int { return strings.Compare(a.Filter, b.Filter) })
	page := SubscriptionPage{Total: len(all), Offset: offset, Subscriptions: []Subscription{}}
	for _, sub := range part(all, offset, limit) {
		page.Subscriptions = append(page.Subscriptions, Subscription{sub.Filter, sub.QoS, sub.NoLocal, sub.RetainAsPublished, sub.ID})
	}
	answer(w, http.StatusOK, page)
}

func (s *Server) serveBacklog(w http.ResponseWriter, r *http.Request) {
	q, id := newQuery(r), r.PathValue("id")
	offset, limit := q.span("offset", "limit")
	if !q.valid(w) {
		return
	}
	var status router.SessionStatus
	if !s.sources.Inventory.Session(id, &status) {
		s.failNoSession(w, id)
		return
	}
	page, all := TopicPage{Offset: offset}, []QueuedTopic{}
	for level, held := range status.Levels {
		if page.QueuedMessages += int64(held.Waiting); held.Waiting == 0 {
			continue
		}
		topics, err := countTopics(r.Context(), s.sources.Inventory.Excerpt(id, level, sampleMessages), level)
		if err != nil {
			fail(w, http.StatusServiceUnavailable, "cannot read the backlog from the disk: %v", err)
			return
		}
		for _, topic := range topics {
			topic.Level = s.sources.Ledger.Levels[level].Name
			all, page.Counted = append(all, *topic), page.Counted+topic.Messages
		}
	}
	sortYielding(all, func(a, b QueuedTopic) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(b.Messages, a.Messages), strings.Compare(a.Topic, b.Topic), strings.Compare(a.Level, b.Level))
	})
	page.Total, page.Topics = len(all), part(all, offset, limit)
	answer(w, http.StatusOK, page)
}

// countTopics adds up an excerpt by topic, as far as the sample's bounds allow.
func countTopics(ctx context.Context, x control.Excerpt, level int) (map[string]*QueuedTopic, error) {
	topics, counted, read := map[string]*QueuedTopic{}, steps(0), 0
	count := func(m *message.Message) {
		topic := topics[m.Topic]
		if topic == nil {
			topic = &QueuedTopic{Topic: m.Topic}
			topics[m.Topic] = topic
		}
		topic.Messages, topic.Bytes = topic.Messages+1, topic.Bytes+int64(len(m.Payload))
		counted.add()
	}
	for _, m := range x.InMemory {
		count(m)
	}
	for _, span := range x.OnDisk {
		for span.First <= span.Last && counted < sampleMessages && read < sampleBytes {
			page, through, err := x.Read(level, span, samplePage)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return nil, err
			}
			for _, stored := range part(page, 0, sampleMessages-int(counted)) {
				count(stored.Message)
				read += stored.Cost()
			}
			span.First, span.Count = max(through, span.First)+1, span.Count-len(page)
		}
	}
	return topics, nil
}
