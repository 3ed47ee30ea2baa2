package admin

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	watchPath = "/api/v1/watch"

	maxWatches = 8
	// A watch is sent what it has gathered at each tick, so no publisher has to wake it.
	watchTick = 100 * time.Millisecond
	// Of its places, the lower levels may fill only a part, so that a flood hides no alarm.
	watchPlaces, watchLowerPlaces = 256, 192
	// An idle watch gets an empty event this often, which shows both ends that the other is there.
	watchHeartbeat = 5 * time.Second
)

// WatchEvent is one line of a watch. At most one field is set.
type WatchEvent struct {
	Watching string   `json:"watching,omitempty"` // the filter, in the first line
	Message  *Message `json:"message,omitempty"`
	Skipped  int64    `json:"skipped,omitempty"` // messages that came faster than they were read
	Error    string   `json:"error,omitempty"`   // in the last line
}

// sighting is a copy of a message with the start of its payload. It keeps no packet alive.
type sighting struct {
	message.Message
	size int
}

// watch gathers messages for one operator.
type watch struct {
	seen    chan *sighting
	skipped atomic.Int64
}

func newWatch() *watch { return &watch{seen: make(chan *sighting, watchPlaces)} }

// see never waits.
func (w *watch) see(m *message.Message) {
	if waiting := len(w.seen); waiting == watchPlaces || m.Level > 0 && waiting >= watchLowerPlaces {
		w.skipped.Add(1)
		return
	}
	s := &sighting{*m, len(m.Payload)}
	s.Topic, s.Payload, s.Properties = strings.Clone(m.Topic), bytes.Clone(part(m.Payload, 0, shownPayload)), nil
	select {
	case w.seen <- s:
	default:
		w.skipped.Add(1)
	}
}

func (s *Server) drain(w *watch) (events []WatchEvent) {
	for range len(w.seen) {
		m := <-w.seen
		events = append(events, WatchEvent{Message: new(s.show(&m.Message, m.Payload, m.size))})
	}
	if skipped := w.skipped.Swap(0); skipped > 0 {
		events = append(events, WatchEvent{Skipped: skipped})
	}
	return events
}

func (s *Server) serveWatch(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	filter := q.filter("")
	if !q.valid(w) {
		return
	}
	defer s.watches.Add(-1)
	if s.watches.Add(1) > maxWatches {
		fail(w, http.StatusServiceUnavailable, "%d watches are open, which is the most; close one", maxWatches)
		return
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	if r.Method == http.MethodHead {
		return
	}
	gathered := newWatch()
	defer s.sources.Router.Watch(filter, gathered.see)()
	s.log.Info().Str("filter", filter).Str("operator", r.RemoteAddr).Msg("an operator is watching messages")

	tick := time.NewTicker(watchTick)
	defer tick.Stop()
	var written time.Time
	for events := []WatchEvent{{Watching: filter}}; ; events = s.drain(gathered) {
		if !s.mayHandleMessages(r) {
			_ = writeEvents(w, []WatchEvent{{Error: "the broker's token or access rules have changed; watch again with its token"}})
			return
		}
		if len(events) == 0 && time.Since(written) >= watchHeartbeat {
			events = []WatchEvent{{}}
		}
		if len(events) > 0 {
			if written = time.Now(); writeEvents(w, events) != nil {
				return
			}
		}
		select {
		case <-tick.C:
		case <-r.Context().Done():
			return
		}
	}
}

func writeEvents(w http.ResponseWriter, events []WatchEvent) error {
	stream, lines := http.NewResponseController(w), json.NewEncoder(w)
	_ = stream.SetWriteDeadline(time.Now().Add(writeTimeout))
	for _, event := range events {
		if err := lines.Encode(event); err != nil {
			return err
		}
	}
	return stream.Flush()
}
