// Package store keeps sessions, their messages and the retained messages on disk,
// in one bbolt file. docs/storage.md describes the format.
//
// Memory is the truth while the broker runs, and the store follows it: a change is
// noted at once, and one goroutine commits all that was noted since its last commit.
// Whoever must know that a change is safe waits for that Commit. Changes that nobody
// waits for ride with the next commit, or go after Options.Flush.
package store

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	// crowded is how much may wait for the disk before publishers should.
	crowded = 8 << 20
	// manyChanges is how many may wait for the disk before a drain does.
	manyChanges = 16384
	// From this many changes or bytes on, a batch gains little by waiting for more.
	flushChanges = 4096
	flushBytes   = 1 << 20
)

// Options describe a store.
type Options struct {
	Folder       string
	Levels       []string // most urgent first
	DefaultLevel int      // for messages of a level that is no longer there
	MaxSize      int64
	MaxSession   int64
	Flush        time.Duration            // how long a change may wait if nobody waits for it
	Repair       bool                     // a damaged file at the start, in place of refusing it
	Committed    func(took time.Duration) // optional
	// Halted is for a store that follows a log. It is told of a failure, after which nothing is written.
	Halted func(error)
	Log    zerolog.Logger
}

// Store is safe for concurrent use.
type Store struct {
	options  Options
	levels   levelTable
	unlock   func()
	db       atomic.Pointer[bbolt.DB] // nil until the first commit needs it
	used     atomic.Int64             // bytes of the file that hold data
	incoming atomic.Int64             // bytes not yet committed
	capacity atomic.Int64             // bytes that the disk has for the file
	flush    *time.Timer
	work     chan struct{}
	stop     chan struct{}
	stopped  chan error
	created  chan struct{}
	backups  backups
	damage   damage

	confirmed atomic.Int64 // bbolt's number of the newest commit that has succeeded

	// gate is read-held from Begin to End, so that a commit takes all of a
	// publish or none of it.
	gate sync.RWMutex
	// wideGate stands in for it in a long group. A commit that waits for a lock keeps new groups
	// out, so it takes this one first: while it waits here, short groups go on.
	wideGate sync.RWMutex

	mu          sync.Mutex
	pending     *batch
	running     *Commit // the newest that has started
	failing     bool    // changes only while the gates are closed too
	lastSession uint64
	unsaved     map[string]change // retained messages that a failing disk has left in memory alone

	// Owned by the committer.
	pageSize      int
	extent        int64 // bytes of the file up to its last page in use
	lastPayload   uint64
	levelsUnsaved bool
	ended         []uint64 // sessions whose records are still to be removed
	misplaced     [][]byte // keys of large records that are still to be moved apart
	failure       failure
	halted        error
}

// Begin starts a group of changes that are committed together, and tells whether
// the disk takes messages. The caller must not wait for anything before End.
func (s *Store) Begin() (healthy bool) {
	s.gate.RLock()
	return !s.failing
}

// End ends what Begin started.
func (s *Store) End() *Commit {
	defer s.gate.RUnlock()
	return s.latest()
}

// BeginWide is Begin for a group that takes long. EndWide must follow.
func (s *Store) BeginWide() (healthy bool) {
	s.wideGate.RLock()
	return !s.failing
}

// EndWide ends what BeginWide started.
func (s *Store) EndWide() *Commit {
	defer s.wideGate.RUnlock()
	return s.latest()
}

// closeGates waits until no group is open, and lets none begin.
func (s *Store) closeGates() {
	s.wideGate.Lock()
	s.gate.Lock()
}

func (s *Store) openGates() {
	s.gate.Unlock()
	s.wideGate.Unlock()
}

// Latest returns the commit that covers every change so far, and has it start without delay.
func (s *Store) Latest() *Commit {
	c := s.latest()
	c.hurry()
	return c
}

func (s *Store) latest() *Commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.failing:
		return Refused
	case s.pending.touched:
		return s.pending.commit
	default:
		return s.running
	}
}

// Healthy tells whether the disk takes messages.
func (s *Store) Healthy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.failing
}

// Crowded tells whether publishers have run far ahead of the disk.
func (s *Store) Crowded() bool { return s.incoming.Load() > crowded }

// keepPace holds back a drain that has run far ahead of the disk: each delivery leaves
// changes behind, which would otherwise pile up in memory.
func (s *Store) keepPace() {
	s.mu.Lock()
	ahead, running := len(s.pending.changes) > manyChanges, s.running
	s.mu.Unlock()
	if ahead {
		_ = running.Wait() // after which the pending changes have their turn
	}
}

// touch returns the batch that takes changes now. It is committed after Options.Flush, or
// sooner if it is large or someone waits for it. The caller holds mu.
func (s *Store) touch() *batch {
	b := s.pending
	if !b.touched {
		b.touched = true
		s.flush.Reset(s.options.Flush)
	}
	changes, bytes := flushChanges, int64(flushBytes)
	if s.followsLog() { // most of what it holds back is delivered before it need be written
		changes, bytes = manyChanges, crowded/2
	}
	if len(b.changes) >= changes || b.bytes >= bytes {
		b.commit.hurry()
	}
	return b
}

// touchNow is touch for a change that is committed without delay.
func (s *Store) touchNow() *batch {
	if !s.followsLog() {
		s.pending.commit.hurry()
	}
	return s.touch()
}

// note records a small change. A nil value removes the key.
func (s *Store) note(key string, value []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.touch().changes[key] = change{value: value}
}

// noteState records a change that is committed without delay, and counts towards the store's size until then.
func (s *Store) noteState(key string, value []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changes := s.touchNow().changes
	grows := int64(max(len(value)-len(changes[key].value), 0))
	s.pending.stateBytes += grows
	s.incoming.Add(grows)
	changes[key] = change{value: value}
}

// Retain records a topic's retained message. Call it between Begin and End.
func (s *Store) Retain(m *message.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, c := retainedKey(m.Topic), change{delivery: message.Delivery{Message: m}}
	if s.failing {
		s.unsaved[key] = c
		return
	}
	s.supersede(key)
	s.expect(m.Cost())
	if s.touch().changes[key] = c; m.QoS > 0 {
		s.pending.commit.hurry()
	}
}

// Unretain removes a topic's retained message.
func (s *Store) Unretain(topic string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := retainedKey(topic)
	s.supersede(key)
	b := s.touch()
	// The room that it frees comes only with the commit.
	if b.changes[key] = (change{}); s.Size() > s.limit()/2 {
		b.commit.hurry()
	}
}

// supersede forgets a retained message that is replaced before it was written.
func (s *Store) supersede(key string) {
	delete(s.unsaved, key)
	if old := s.pending.changes[key].delivery.Message; old != nil {
		s.expect(-old.Cost())
	}
}

func (s *Store) expect(bytes int) {
	s.pending.bytes += int64(bytes)
	s.incoming.Add(int64(bytes))
}

// Lease records that, should the broker die, its clients were connected until then at the latest.
func (s *Store) Lease(until time.Time) { s.noteState(leaseKey, appendTime(nil, until)) }

// Close commits what is pending and closes the file.
func (s *Store) Close() error {
	close(s.stop)
	err := <-s.stopped
	s.unlock()
	return err
}
