package admin

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/priomq/priomq/hooks"
	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

const (
	// A walk serves for this many times as long as it took, up to longestReuse.
	// So a small broker always answers afresh, and a large one walks seldom.
	reuseFactor  = 20
	longestReuse = 900 * time.Millisecond
)

// Page is a part of the list of all sessions, largest backlog first.
type Page struct {
	Total    int       `json:"total"`
	Offset   int       `json:"offset"`
	Sessions []Session `json:"sessions"`
}

// Session is one client's outbound state.
type Session struct {
	ID      string `json:"id"`
	User    string `json:"user"`
	Remote  string `json:"remote"`
	Online  bool   `json:"online"`
	Pacing  string `json:"pacing"`  // kernel, pings, receipts or none; empty while offline
	Overrun bool   `json:"overrun"` // a backlog has lately built up beyond the broker

	Subscriptions int `json:"subscriptions"`
	Backlog
}

// Backlog is what waits for a client or a bridge, and how fast it leaves.
type Backlog struct {
	QueuedMessages   int64   `json:"queued_messages"`
	QueuedBytes      int64   `json:"queued_bytes"`
	Levels           []Queue `json:"levels"`
	InFlight         int     `json:"in_flight"`
	Window           int     `json:"window"`
	LinkRate         int64   `json:"link_rate"` // bytes a second; 0 if unknown
	RoundTripSeconds float64 `json:"round_trip_seconds"`
	Dropped          int64   `json:"dropped"`
}

// Queue is what waits at one level.
type Queue struct {
	Name     string `json:"name"`
	Messages int64  `json:"messages"`
	Bytes    int64  `json:"bytes"` // with those in flight
}

func newSession(status *router.SessionStatus, levels []stats.Level) Session {
	var s Session
	s.fill(status, levels)
	return s
}

// fill reuses the memory of s.Levels.
func (s *Session) fill(status *router.SessionStatus, levels []stats.Level) {
	*s = Session{
		ID: status.ID, User: status.User, Remote: status.Remote, Online: status.Online, Pacing: status.Pacing, Overrun: status.Overrun,
		Subscriptions: status.Subscriptions,
		Backlog: Backlog{
			Levels: s.Levels[:0], InFlight: status.InFlight, Window: status.Window, LinkRate: status.Rate,
			RoundTripSeconds: status.RoundTrip.Seconds(), Dropped: status.Dropped,
		},
	}
	for i, held := range status.Levels {
		queue := Queue{Name: levels[i].Name, Messages: int64(held.Waiting), Bytes: held.Memory}
		if i < len(status.Stored) {
			queue.Bytes = max(queue.Bytes, status.Stored[i]) // a sum would count twice what is in both
		}
		s.Levels = append(s.Levels, queue)
		s.QueuedMessages += queue.Messages
		s.QueuedBytes += queue.Bytes
	}
}

func largestBacklogFirst(a, b Session) int {
	return cmp.Or(cmp.Compare(b.QueuedBytes, a.QueuedBytes), cmp.Compare(b.QueuedMessages, a.QueuedMessages), strings.Compare(a.ID, b.ID))
}

// matching yields the sessions that have a text in their id, user or address, whatever its case.
func matching(sessions iter.Seq[*router.SessionStatus], text string) iter.Seq[*router.SessionStatus] {
	text = strings.ToLower(text)
	has := func(field string) bool { return strings.Contains(strings.ToLower(field), text) }
	return func(yield func(*router.SessionStatus) bool) {
		var work steps
		for s := range sessions {
			if work.add(); (has(s.ID) || has(s.User) || has(s.Remote)) && !yield(s) {
				return
			}
		}
	}
}

// ranking counts sessions, and keeps the start of their sorted list.
type ranking struct {
	total int
	top   []Session
}

// add holds twice depth sessions at most, and tells whether it has kept s.
func (r *ranking) add(s *Session, depth int) (kept bool) {
	trimmed := r.total > len(r.top)
	if r.total++; trimmed && largestBacklogFirst(*s, r.top[depth-1]) > 0 {
		return false
	}
	if r.top = append(r.top, *s); len(r.top) == 2*depth {
		r.trim(depth)
	}
	return true
}

func (r *ranking) trim(depth int) {
	slices.SortFunc(r.top, largestBacklogFirst)
	r.top = r.top[:min(len(r.top), depth)]
}

// survey is the outcome of one walk over all sessions. It never changes.
type survey struct {
	all         ranking
	subscribers ranking // without the sessions that have no subscription and no backlog
	queued      []Queue // by level, over all sessions
	overruns    overruns
}

// takeSurvey keeps the first depth sessions of each ranking.
func takeSurvey(sessions iter.Seq[*router.SessionStatus], levels []stats.Level, depth int) *survey {
	v := &survey{all: ranking{top: []Session{}}, subscribers: ranking{top: []Session{}}, queued: make([]Queue, len(levels))}
	var s Session
	for status := range sessions {
		s.fill(status, levels)
		if s.QueuedBytes+s.QueuedMessages == 0 && strings.HasPrefix(s.ID, cluster.SessionPrefix) || strings.HasPrefix(s.ID, hooks.PublisherPrefix) {
			continue // one for each node and level would crowd out the clients
		}
		if s.Overrun && !strings.HasPrefix(s.ID, cluster.SessionPrefix) { // no listener's key applies to a route
			v.overruns.add(&s)
		}
		for i, queue := range s.Levels {
			v.queued[i].Messages += queue.Messages
			v.queued[i].Bytes += queue.Bytes
		}
		kept := v.all.add(&s, depth)
		if s.Subscriptions+s.InFlight > 0 || s.QueuedMessages > 0 {
			kept = v.subscribers.add(&s, depth) || kept
		}
		if kept {
			s.Levels = nil // or the next session would overwrite them
		}
	}
	v.all.trim(depth)
	v.subscribers.trim(depth)
	return v
}

// reuse guards the outcome of a walk, and says how long it serves.
type reuse struct {
	sync.Mutex
	expires time.Time
}

func (r *reuse) stale() bool { return !time.Now().Before(r.expires) }

func (r *reuse) renew(walk func()) {
	began := time.Now()
	walk()
	r.expires = time.Now().Add(min(reuseFactor*time.Since(began), longestReuse))
}

// surveyor shares a walk between the requests that come close together.
type surveyor struct {
	sessions iter.Seq[*router.SessionStatus]
	levels   []stats.Level

	reuse
	last *survey
}

// recent returns a survey that lists at least depth sessions, or all of them.
func (s *surveyor) recent(depth int) *survey {
	s.Lock()
	defer s.Unlock()
	if s.stale() || len(s.last.all.top) < min(depth, s.last.all.total) {
		s.renew(func() { s.last = takeSurvey(s.sessions, s.levels, max(depth, defaultLimit)) })
	}
	return s.last
}

func (s *surveyor) page(offset, limit int, onlySubscribers bool) Page {
	v := s.recent(offset + limit)
	list := v.all
	if onlySubscribers {
		list = v.subscribers
	}
	return Page{Total: list.total, Offset: offset, Sessions: part(list.top, offset, limit)}
}

func part[T any](all []T, offset, limit int) []T {
	return all[min(offset, len(all)):min(offset+limit, len(all))]
}
