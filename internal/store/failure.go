package store

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"time"

	"go.etcd.io/bbolt"
)

const (
	// retryAfter is the least time for which messages are refused after a failed commit.
	retryAfter = time.Second
	// longestPause bounds the time between two tries.
	longestPause = 30 * time.Second
	// largestProbe bounds what is written to learn whether the disk works.
	largestProbe = 1 << 20
)

// failure is what the committer knows of a disk that has failed.
type failure struct {
	cause  string // as last logged; empty once messages have been stored again
	commit int    // bbolt's number of a failed commit that the file may still hold, or 0
	reopen bool   // bbolt's state no longer matches the file
	bytes  int64  // of the last messages that were given up

	// A commit is sometimes tried although the file cannot grow, as it may have room inside.
	nextGuess  time.Time
	guessPause time.Duration
}

// doubt notes that a commit has reported failure. If only its last step failed, it is in the file all the same.
func (s *Store) doubt(db *bbolt.DB, commit int) {
	undone := false
	_ = db.View(func(tx *bbolt.Tx) error { // which fails if the map is lost
		undone = tx.ID() < commit
		return nil
	})
	s.failure.commit, s.failure.reopen = commit, !undone
	// Before any publisher is refused, so that a restart does not bring its message back. settle tries again.
	_ = s.revoke()
}

// revoke makes sure that the failed commit has not happened. It is in the file only through its header
// page, and has left the pages of the commit before it intact, so a copy of that one's header undoes it.
func (s *Store) revoke() error {
	if s.failure.commit == 0 {
		return nil
	}
	file, err := os.OpenFile(s.path(), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	page, header := int64(s.failure.commit%2), make([]byte, s.pageSize)
	if _, err := file.ReadAt(header, (1-page)*int64(s.pageSize)); err != nil {
		return err
	}
	binary.NativeEndian.PutUint64(header, uint64(page))
	if _, err := file.WriteAt(header, page*int64(s.pageSize)); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	s.failure.commit = 0
	return nil
}

// settle makes the file and bbolt agree with memory again. Nothing is committed until it has.
// While the file is closed, reads fail with bbolt's ErrDatabaseNotOpen, and are tried again.
func (s *Store) settle() error {
	if err := s.revoke(); err != nil || !s.failure.reopen {
		return err
	}
	if _, err := os.Stat(s.path()); err != nil { // bbolt would make an empty one
		return err
	}
	if _, err := checkPages(s.path()); err != nil {
		return explain(err)
	}
	_ = s.db.Load().Close()
	err := guard(s.attach)
	s.failure.reopen = err != nil
	return err
}

// probe tells whether the file can grow, and fails if it cannot be synced. It stands in
// for a commit, after whose failure bbolt reads the whole tree.
func (s *Store) probe(bytes int64) (grows bool, err error) {
	db := s.db.Load()
	if db == nil {
		return true, nil
	}
	s.backups.preserve() // one may be of a commit that was revoked
	file, err := os.OpenFile(s.path(), os.O_WRONLY, 0)
	if err != nil {
		return false, err
	}
	_, err = file.WriteAt(make([]byte, min(max(bytes, leastRoom), largestProbe)), s.extent)
	return errors.Join(err, file.Close()) == nil, db.Sync()
}

// outlast refuses messages until the disk works again. It returns false if the store is closed first.
func (s *Store) outlast() bool {
	// Publishers may wait for the next batch already, so it is not held back. Without
	// the failed messages it often fits, and frees room.
	awaited := s.next()
	if s.retry(); !awaited.Done() {
		s.conclude(s.take(), Refused.err)
	}
	for pause := retryAfter; ; {
		select {
		case <-time.After(pause):
		case <-s.stop:
			return false
		}
		began := time.Now()
		if s.retry() {
			s.measureDisk()
			s.setFailing(false)
			return true
		}
		pause = min(max(retryAfter, 4*time.Since(began)), longestPause)
	}
}

// retry writes what has waited for the disk, and tells whether messages have a chance again.
func (s *Store) retry() bool {
	if err := s.settle(); err != nil {
		s.report(err)
		return false
	}
	grows, err := s.probe(s.failure.bytes)
	switch {
	case err != nil, !grows && !s.failure.mayGuess(time.Now()), s.commit() != nil:
		return false
	case !grows:
		return s.hasLeastRoom()
	case s.saveRetained() != nil:
		// If they are more than was probed, they may never fit, and must not shut other messages out.
		return s.failure.bytes > largestProbe && s.settle() == nil && s.hasLeastRoom()
	}
	return true
}

func (s *Store) hasLeastRoom() bool {
	grows, err := s.probe(leastRoom)
	return err == nil && (grows || s.extent-s.used.Load() >= leastRoom)
}

func (f *failure) mayGuess(now time.Time) bool {
	if now.Before(f.nextGuess) {
		return false
	}
	f.guessPause = min(max(2*f.guessPause, retryAfter), longestPause)
	f.nextGuess = now.Add(f.guessPause)
	return true
}

// saveRetained commits the retained messages that are in memory alone.
func (s *Store) saveRetained() error {
	s.mu.Lock()
	waiting := len(s.unsaved) > 0
	for key, c := range s.unsaved {
		s.expect(c.delivery.Cost())
		s.touch().changes[key] = c
	}
	clear(s.unsaved)
	s.mu.Unlock()
	if !waiting {
		return nil
	}
	return s.commit()
}

func (s *Store) setFailing(failing bool) {
	s.closeGates()
	defer s.openGates()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failing = failing
}

func (s *Store) report(cause error) {
	if !errors.Is(cause, Refused.err) && cause.Error() != s.failure.cause {
		s.failure.cause = cause.Error()
		s.options.Log.Error().Err(cause).Str("path", s.options.Folder).
			Msg("cannot write to the store, so durable messages are refused until it works; free some space, or mend storage.path")
	}
}

// fail gives up a batch's queued messages, whose publishers are told. Its other changes
// must reach the disk in the end: memory has them.
func (s *Store) fail(b *batch, cause error) {
	s.report(cause)
	if b.bytes > 0 && !errors.Is(cause, Refused.err) {
		s.failure.bytes = b.bytes
	}
	s.setFailing(true)
	type place struct {
		owner *Session
		level int
	}
	lost := map[place][]uint64{}
	s.mu.Lock()
	for key, c := range b.changes {
		_, newer := s.pending.changes[key]
		switch m := c.delivery.Message; {
		case m != nil && c.owner != nil:
			c.owner.held[m.Level].Add(-entrySize(m))
			lost[place{c.owner, m.Level}] = append(lost[place{c.owner, m.Level}], orderOf([]byte(key)))
		case newer || s.unsaved[key].delivery.Message != nil:
		case m != nil:
			s.unsaved[key] = c
		case c.receipt: // it may have replaced the release of an earlier message
			s.touch().changes[key] = change{}
		default:
			s.touch().changes[key] = c
		}
	}
	s.mu.Unlock()
	for at, orders := range lost {
		slices.Sort(orders)
		at.owner.lost(at.level, orders)
	}
}
