package store

import (
	"math"
	"path/filepath"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	// leastRoom is about what a few small commits need. A disk with less is full.
	leastRoom = 64 << 10
	// smallState is the size up to which a session, will or subscription may pass the lowest level's part.
	smallState = 1 << 10
	// tinyRetained is the size up to which a retained value may always replace another.
	tinyRetained = 64
	// unbounded is the capacity of a disk that sets no limit.
	unbounded = math.MaxInt64 / 2
)

// mappable returns the size that a store may have on a system with addresses of so many bits.
// bbolt maps the file in one piece, and past 1 GiB asks for 2, which 32 bits seldom have free.
func mappable(maxSize int64, bits int) int64 {
	if bits == 32 && maxSize >= 2<<30 {
		return 768 << 20
	}
	return maxSize
}

// Size returns the bytes that the data takes.
func (s *Store) Size() int64 { return s.used.Load() + s.incoming.Load() }

// measure notes how much of the file holds data.
func (s *Store) measure(db *bbolt.DB) {
	_ = db.View(func(tx *bbolt.Tx) error {
		stats := db.Stats()
		s.confirmed.Store(int64(tx.ID()))
		s.extent = tx.Size()
		s.used.Store(s.extent - int64(stats.FreePageN+stats.PendingPageN)*int64(s.pageSize))
		return nil
	})
}

// measureDisk notes how large the file could become.
func (s *Store) measureDisk() {
	folder := s.options.Folder
	free, err := available(folder)
	for err != nil && folder != filepath.Dir(folder) { // it may not have been made yet
		folder = filepath.Dir(folder)
		free, err = available(folder)
	}
	capacity := s.extent + free
	// A full disk has no share left to protect. Commits then fail, which tells the operator.
	if err != nil || capacity-s.used.Load() < leastRoom {
		capacity = unbounded
	}
	s.capacity.Store(capacity)
}

func (s *Store) ceiling(size int64, level int) int64 {
	return message.Ceiling(size, level, len(s.options.Levels))
}

func (s *Store) hasRoom(level int, held, size int64) bool {
	return s.Size()+size <= message.Limit(s.ceiling(s.options.MaxSize, level), held) && s.diskHasRoom(level, held, size)
}

// diskHasRoom shares out a disk as MaxSize is shared out. The top level may try for its last byte.
func (s *Store) diskHasRoom(level int, held, size int64) bool {
	// In whole pages, what is not yet written may take twice its size.
	expected := s.used.Load() + 2*s.incoming.Load() + size + min(size, leastRoom)
	return level == 0 || expected <= message.Limit(s.ceiling(s.capacity.Load(), level), held)
}

// ShortOfDisk tells whether a message may have been refused for the size of the disk, and not for a configured limit.
func (s *Store) ShortOfDisk(m *message.Message) bool {
	return s.capacity.Load() < s.options.MaxSize && !s.diskHasRoom(m.Level, s.options.MaxSize/2, entrySize(m))
}

// Overdrawn tells whether awaited deliveries have taken the store far past a level's part of it.
func (s *Store) Overdrawn(level int) bool {
	return s.Size() > message.Overdraft(s.ceiling(s.limit(), level))
}

func (s *Store) limit() int64 { return min(s.options.MaxSize, s.capacity.Load()) }

// HasRoomFor tells whether a retained message fits in place of another, which may be nil.
func (s *Store) HasRoomFor(m, old *message.Message) bool {
	if old == nil || len(old.Payload) == 0 {
		return s.hasRoom(m.Level, 0, int64(m.Cost()))
	}
	size := int64(len(m.Properties) + len(m.Payload))
	growth := size - int64(len(old.Properties)+len(old.Payload))
	return growth <= 0 || size <= tinyRetained || size <= smallState && s.HasRoomForState(growth) || s.hasRoom(m.Level, 0, growth)
}

// HasRoomForState tells whether a session, will or subscription of a size fits. A large one
// counts as the lowest level. A small one may go further, but leaves room for urgent messages.
func (s *Store) HasRoomForState(size int64) bool {
	if size <= smallState {
		return s.Size()+size <= s.options.MaxSize-s.options.MaxSize/32
	}
	return s.hasRoom(len(s.options.Levels)-1, size, size)
}

func (s *Session) total() (bytes int64) {
	for i := range s.held {
		bytes += s.held[i].Load()
	}
	return bytes
}

// fits tells whether there is room for an entry. The caller holds Store.mu.
func (s *Session) fits(level int, size int64) bool {
	store := s.store
	if s.total()+size <= store.ceiling(store.options.MaxSession, level) && store.hasRoom(level, s.Held(level), size) {
		return true
	}
	if store.pending.frees {
		store.pending.commit.hurry()
	}
	return false
}

// needsRoomBack tells whether the session's removals, which give room back only
// with their commit, could cause a refusal if they waited for Options.Flush.
func (s *Session) needsRoomBack() bool {
	store, held := s.store, s.total()
	return held > store.options.MaxSession/16 || held > store.limit()/256 && store.Size() > store.limit()/16
}

// HasRoom tells an outbox whether a lossless message need not wait. A message that is larger than a whole budget may pass alone.
func (s *Session) HasRoom(d message.Delivery) bool {
	store, size := s.store, entrySize(d.Message)
	store.mu.Lock()
	defer store.mu.Unlock()
	oversized := size > store.ceiling(min(store.options.MaxSession, store.limit()), d.Level)
	return store.failing || s.fits(d.Level, size) || oversized && s.Held(d.Level) == 0 && store.hasRoom(d.Level, 0, 0)
}
