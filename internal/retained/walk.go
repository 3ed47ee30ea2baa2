package retained

import (
	"iter"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// stepsPerLock is how many topics a walk visits before it lets publishers in.
const stepsPerLock = 256

// walk is one pass over the store. It holds the lock, but for a moment after every few steps.
type walk struct {
	store *Store
	steps int
}

func (s *Store) beginWalk() *walk {
	s.Lock()
	return &walk{store: s}
}

// step may let the store change. Long walks take turns: together they then use one
// processor and one list of matches, and a publisher waits for the lock behind only one.
func (w *walk) step() {
	if w.steps++; w.steps%stepsPerLock != 0 {
		return
	}
	w.store.Unlock()
	defer w.store.Lock()
	if w.steps == stepsPerLock {
		w.store.longWalk <- struct{}{}
	}
	w.store.yield()
}

func (w *walk) end() {
	if w.store.Unlock(); w.steps >= stepsPerLock {
		<-w.store.longWalk
	}
}

// YieldWith sets how a long walk lets other goroutines run. Call it before the store is shared.
func (s *Store) YieldWith(yield func()) { s.yield = yield }

// Each visits the messages that a filter matches, most urgent first: a dispatcher may send the
// first before the last is queued. The store is locked during a visit, and may change between two.
// A topic is visited at most once, with the message that it has then. One that gets its first
// message meanwhile may be left out.
func (s *Store) Each(filter string, now time.Time, visit func(*message.Message)) {
	w := s.beginWalk()
	defer w.end()
	var byLevel [][]*entry
	s.tree.Names(filter, w.step, func(e *entry) {
		if s.expire(e, now); e.live(now) {
			for len(byLevel) <= e.message.Level {
				byLevel = append(byLevel, nil)
			}
			byLevel[e.message.Level] = append(byLevel[e.message.Level], e)
		}
	})
	for _, level := range byLevel {
		for _, e := range level {
			if w.step(); e.live(now) {
				visit(e.message)
			}
		}
	}
}

// EachRemoval is Each for the tombstones, in no particular order.
func (s *Store) EachRemoval(filter string, now time.Time, visit func(*message.Message)) {
	w := s.beginWalk()
	defer w.end()
	s.tree.Names(filter, w.step, func(e *entry) {
		if m := e.message; len(m.Payload) == 0 && !m.Expired(now) {
			removal := *m
			removal.Expires = false // the life is the tombstone's own
			visit(&removal)
		}
	})
}

// All yields every message that has not expired, and the tombstones. It locks the store as Each does.
func (s *Store) All(now time.Time) iter.Seq2[string, *message.Message] {
	return func(yield func(string, *message.Message) bool) {
		w := s.beginWalk()
		defer w.end()
		for name, e := range s.tree.All() {
			if s.expire(e, now); e.message != nil && !yield(name, e.message) {
				return
			}
			w.step()
		}
	}
}
