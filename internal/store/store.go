// Package store keeps sessions, their messages and the retained messages on disk,
// in one bbolt file. docs/storage.md describes the format.
//
// Memory is the truth while the broker runs, and the store follows it: a change is
// noted at once, and one goroutine commits all that was noted since its last commit.
// Whoever must know that a change is safe waits for that Commit.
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
)

// Options describe a store.
type Options struct {
	Folder       string
	Levels       []string // most urgent first
	DefaultLevel int      // for messages of a level that is no longer there
	MaxSize      int64
	MaxSession   int64
	Committed    func(took time.Duration) // optional
	Log          zerolog.Logger
}

// Store is safe for concurrent use.
type Store struct {
	options  Options
	levels   levelTable
	unlock   func()
	db       atomic.Pointer[bbolt.DB] // nil until the first commit needs it
	used     atomic.Int64             // bytes of the file that hold data
	incoming atomic.Int64             // bytes not yet committed
	work     chan struct{}
	stop     chan struct{}
	stopped  chan error

	// gate is read-held from Begin to End, so that a commit takes all of a
	// publish or none of it.
	gate sync.RWMutex

	mu          sync.Mutex
	pending     *batch
	running     *Commit // the newest that has started
	failing     bool    // changes only while gate is held too
	lastSession uint64

	// Owned by the committer.
	pageSize      int
	lastPayload   uint64
	levelsUnsaved bool
	ended         []uint64 // sessions whose records are still to be removed
	misplaced     [][]byte // keys of large records that are still to be moved apart
	lastFailure   string
}

// Commit is the fate of the changes that were noted together.
type Commit struct {
	done chan struct{}
	err  error
}

func newCommit() *Commit { return &Commit{done: make(chan struct{})} }

func finishedCommit(err error) *Commit {
	c := newCommit()
	c.finish(err)
	return c
}

func (c *Commit) finish(err error) {
	c.err = err
	close(c.done)
}

// Wait returns nil once the changes are on disk. A nil Commit had none.
func (c *Commit) Wait() error {
	if c == nil {
		return nil
	}
	<-c.done
	return c.err
}

// Done tells whether Wait would return at once.
func (c *Commit) Done() bool {
	if c == nil {
		return true
	}
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// Ended returns a channel that is closed once Wait would return. That of a nil Commit never is.
func (c *Commit) Ended() <-chan struct{} {
	if c == nil {
		return nil
	}
	return c.done
}

// Failed tells whether the commit has ended, and badly.
func (c *Commit) Failed() bool { return c.Done() && c.Wait() != nil }

// Begin starts a group of changes that are committed together, and tells whether
// the disk takes messages. The caller must not wait for anything before End.
func (s *Store) Begin() (healthy bool) {
	s.gate.RLock()
	return !s.failing
}

// End ends what Begin started.
func (s *Store) End() *Commit {
	defer s.gate.RUnlock()
	return s.Latest()
}

// Latest returns the commit that covers every change so far.
func (s *Store) Latest() *Commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.failing:
		return refused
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

// Size returns the bytes that the data takes.
func (s *Store) Size() int64 { return s.used.Load() + s.incoming.Load() }

func (s *Store) hasRoom(level int, held, size int64) bool {
	return s.Size()+size <= message.Limit(message.Ceiling(s.options.MaxSize, level, len(s.options.Levels)), held)
}

// Overdrawn tells whether awaited deliveries have taken the store far past a level's part of it.
func (s *Store) Overdrawn(level int) bool {
	return s.Size() > message.Overdraft(message.Ceiling(s.options.MaxSize, level, len(s.options.Levels)))
}

// touch returns the batch that takes changes now, and has it committed. The caller holds mu.
func (s *Store) touch() *batch {
	if !s.pending.touched {
		s.pending.touched = true
		s.wake()
	}
	return s.pending
}

func (s *Store) wake() {
	select {
	case s.work <- struct{}{}:
	default:
	}
}

// note records a small change. A nil value removes the key.
func (s *Store) note(key string, value []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.touch().changes[key] = change{value: value}
}

// HasRoomFor tells whether a retained message fits within the store's size.
func (s *Store) HasRoomFor(m *message.Message) bool {
	return s.hasRoom(m.Level, 0, int64(m.Cost()))
}

// HasRoomForState tells whether a session, will or subscription of a size fits. A large one
// counts as the lowest level. A small one may go further, but leaves room for urgent messages.
func (s *Store) HasRoomForState(size int64) bool {
	const small = 1 << 10
	if size <= small {
		return s.Size()+size <= s.options.MaxSize-s.options.MaxSize/32
	}
	return s.hasRoom(len(s.options.Levels)-1, size, size)
}

// noteState is note for a record that counts towards the store's size before its commit.
func (s *Store) noteState(key string, value []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changes := s.touch().changes
	grows := int64(max(len(value)-len(changes[key].value), 0))
	s.pending.stateBytes += grows
	s.incoming.Add(grows)
	changes[key] = change{value: value}
}

// Retain records a topic's retained message. Call it between Begin and End.
func (s *Store) Retain(m *message.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.failing {
		s.expect(m.Cost())
		s.touch().changes[retainedKey(m.Topic)] = change{delivery: message.Delivery{Message: m}}
	}
}

// Unretain removes a topic's retained message.
func (s *Store) Unretain(topic string) { s.note(retainedKey(topic), nil) }

func (s *Store) expect(bytes int) {
	s.pending.bytes += int64(bytes)
	s.incoming.Add(int64(bytes))
}

// Lease records that, should the broker die, its clients were connected until then at the latest.
func (s *Store) Lease(until time.Time) { s.note(leaseKey, appendTime(nil, until)) }

// Close commits what is pending and closes the file.
func (s *Store) Close() error {
	close(s.stop)
	err := <-s.stopped
	s.unlock()
	return err
}
