// Package presence publishes clients' connections and disconnections under $SYS.
// A connection only queues its event. One goroutine encodes and routes them all, as
// bulk traffic, so a storm of connections takes no lock and no turn from an alarm.
package presence

import (
	"context"
	"encoding/json"
	"strings"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

const (
	// Prefix begins the topics of the events.
	Prefix = "$SYS/broker/events/"

	mostEvents, mostBytes = 128 << 10, 16 << 20
	longestIDInTopic      = 256

	// batchTime is the pause after the queue has run empty, which lets one write to a subscriber carry many events.
	batchTime = 20 * time.Millisecond
	// A turn ends after so many deliveries, and each event counts as eventWork of them.
	turnLength, eventWork = 256, 16
)

// The kinds of event.
const (
	Connected    = "connected"
	Disconnected = "disconnected"
)

// Event is the payload of a message.
type Event struct {
	Kind     string    `json:"event"`
	Client   string    `json:"client"`
	User     string    `json:"user"`
	Remote   string    `json:"remote"`
	Listener string    `json:"listener"`
	Time     time.Time `json:"time"`
	// SessionPresent is for Connected, and Reason and Detail are for Disconnected.
	SessionPresent *bool  `json:"session_present,omitempty"`
	Reason         string `json:"reason,omitempty"`
	Detail         string `json:"detail,omitempty"`
}

// size counts the text whose length a client chooses.
func (e *Event) size() int64 { return int64(len(e.Client) + len(e.User) + len(e.Detail)) }

// topic leaves out an id that cannot be one level of a topic. Escaping it could give another client's id.
func (e *Event) topic() string {
	if len(e.Client) > longestIDInTopic || strings.ContainsAny(e.Client, "/+#") {
		return Prefix + e.Kind
	}
	return Prefix + e.Kind + "/" + e.Client
}

// Queue holds the events that wait to be published. It is safe for concurrent use.
type Queue struct {
	ledger  *stats.Ledger
	level   int
	waiting chan *Event
	bytes   atomic.Int64
}

// NewQueue returns a queue whose messages have the lowest of the ledger's levels.
func NewQueue(ledger *stats.Ledger) *Queue {
	return &Queue{ledger: ledger, level: len(ledger.Levels) - 1, waiting: make(chan *Event, mostEvents)}
}

// Add never waits. An event that finds no room is dropped, and counted.
func (q *Queue) Add(e *Event) {
	if q.bytes.Add(e.size()) <= mostBytes {
		select {
		case q.waiting <- e:
			return
		default:
		}
	}
	q.bytes.Add(-e.size())
	q.ledger.Drop(stats.EventsFull, q.level, e.Client)
}

// Run publishes the events in order until ctx ends. route returns how many
// subscribers it has offered a message, and flush sends what route has queued.
func (q *Queue) Run(ctx context.Context, route func(*message.Message) int, flush func()) {
	for work := 0; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case e := <-q.waiting:
			q.bytes.Add(-e.size())
			payload, _ := json.Marshal(e) // it holds only text and a time
			work += eventWork + route(&message.Message{Topic: e.topic(), Payload: payload, Level: q.level, Received: time.Now()})
		}
		switch {
		case len(q.waiting) == 0:
			work = 0
			flush()
			time.Sleep(batchTime)
		case work >= turnLength:
			work = 0
			flush()
			netpoll.Yield()
		}
	}
}
