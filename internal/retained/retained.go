// Package retained holds the last retained message of each topic, within a budget.
package retained

import (
	"container/heap"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/store"
)

// Store is the retained messages. Len, Each, EachRemoval and All lock it themselves. The
// caller of the other methods holds the lock, so that it can span a check and a change.
type Store struct {
	sync.Mutex
	limit    int64
	disk     *store.Store  // nil without storage
	longWalk chan struct{} // holds a token while one is under way
	yield    func()
	topics   topicLocks
	expired  func(topic string) // or nil

	tree     topic.Tree[*entry]
	bytes    int64
	expiring timeline // the messages that have an expiry
	history  history
}

// New returns an empty store with room for so many bytes.
func New(limit int64) *Store {
	return &Store{limit: limit, longWalk: make(chan struct{}, 1), yield: runtime.Gosched, topics: topicLocks{inUse: map[string]*topicLock{}}}
}

// Restore takes in what a disk holds, and writes later changes to it.
func (s *Store) Restore(disk *store.Store, messages []*message.Message) {
	for _, m := range messages {
		s.Put(m)
	}
	s.disk = disk
}

// Len returns the number of topics that have a message.
func (s *Store) Len() int {
	s.Lock()
	defer s.Unlock()
	return s.tree.Len() - len(s.history.tombstones)
}

// Get returns a topic's message, which may be a tombstone or have expired.
func (s *Store) Get(name string) (*message.Message, bool) {
	if e, ok := s.tree.Get(name); ok {
		return e.message, true
	}
	return nil, false
}

// Fits tells whether there is room for a message. The last sixteenth is kept for the top level.
func (s *Store) Fits(m *message.Message) bool {
	if len(m.Payload) == 0 || m.Sender == "" { // a removal, or one of the broker's own few
		return true
	}
	if old, _ := s.Get(m.Topic); s.disk != nil && !s.disk.HasRoomFor(m, old) {
		return false
	}
	limit := s.limit
	if m.Level > 0 {
		limit -= limit / 16
	}
	growth := func() int64 {
		if old, ok := s.Get(m.Topic); ok && len(old.Payload) > 0 {
			return int64(cost(m) - cost(old))
		}
		return int64(cost(m))
	}
	if grows := growth(); grows <= 0 || s.bytes+grows <= limit {
		return true
	}
	// Only as many expired messages go as make room for this one.
	for len(s.expiring) > 0 && s.expiring[0].message.Expired(m.Received) && s.bytes+growth() > limit {
		s.remove(s.expiring[0].message)
	}
	return s.bytes+growth() <= limit
}

// cost adds to a message's own the nodes that an unusually deep topic takes in the tree.
func cost(m *message.Message) int {
	const usualDepth, nodeCost = 8, 64
	return m.Cost() + nodeCost*max(1+strings.Count(m.Topic, "/")-usualDepth, 0)
}

// expire clears away an entry's message if it has expired, and then its tombstone if that has too.
func (s *Store) expire(e *entry, now time.Time) {
	if m := e.message; len(m.Payload) > 0 && m.Expired(now) {
		s.remove(m)
	}
	if m := e.message; m != nil && m.Expired(now) {
		s.Delete(m.Topic)
	}
}

// Disk returns where a message is kept, or nil. The broker's own are in memory alone.
func (s *Store) Disk(m *message.Message) *store.Store {
	if m.Sender == "" {
		return nil
	}
	return s.disk
}

// Put stores a message that fits. An empty payload removes the topic's message.
func (s *Store) Put(m *message.Message) {
	if len(m.Payload) == 0 {
		s.remove(m)
	} else {
		s.set(m)
	}
}

// Preview makes a message that fits the one that walks see. Unless it is a removal, the caller writes it to the disk.
func (s *Store) Preview(m *message.Message) {
	if len(m.Payload) == 0 {
		s.remove(m)
	} else {
		s.setInMemory(m)
	}
}

func (s *Store) set(m *message.Message) {
	s.setInMemory(m)
	if disk := s.Disk(m); disk != nil {
		disk.Retain(m)
	}
}

func (s *Store) setInMemory(m *message.Message) {
	e, ok := s.tree.Get(m.Topic)
	if ok {
		s.book(e, -1)
	} else {
		e = new(entry)
		s.tree.Set(m.Topic, e)
	}
	e.message = m
	s.book(e, +1)
}

func (s *Store) book(e *entry, sign int) {
	m, line := e.message, &s.history.tombstones
	if len(m.Payload) > 0 {
		s.bytes, line = s.bytes+int64(sign*cost(m)), &s.expiring
	}
	switch {
	case !m.Expires: // every tombstone does
	case sign > 0:
		heap.Push(line, e)
	default:
		heap.Remove(line, e.place)
	}
	s.history.book(m, sign)
}

// Delete forgets a topic's message, and leaves no tombstone.
func (s *Store) Delete(name string) {
	if e, ok := s.tree.Get(name); ok {
		s.book(e, -1)
		s.tree.Delete(name)
		if disk := s.Disk(e.message); disk != nil {
			disk.Unretain(name)
		}
		e.message = nil
	}
}
