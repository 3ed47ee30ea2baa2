package store

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"go.etcd.io/bbolt"
)

// retryAfter is how long messages are refused after a failed commit.
const retryAfter = time.Second

// refused stands for the commit of changes that were made while the disk failed.
var refused = finishedCommit(errors.New("the disk is failing"))

// run commits for as long as the store is open. There is no fixed wait: what
// arrives during one commit forms the next.
func (s *Store) run() {
	for {
		select {
		case <-s.work:
		case <-s.stop:
			s.stopped <- s.finish()
			return
		}
		if s.commit() == nil {
			continue
		}
		// Without the messages, what is left often fits, and frees room.
		_ = s.commit()
		select {
		case <-time.After(retryAfter):
			s.wake()
		case <-s.stop:
			s.stopped <- s.finish()
			return
		}
		if s.commit() == nil {
			s.setFailing(false)
		}
	}
}

func (s *Store) finish() error {
	err := s.commit()
	if db := s.db.Load(); db != nil {
		err = errors.Join(err, db.Close())
	}
	return err
}

func (s *Store) setFailing(failing bool) {
	s.gate.Lock()
	defer s.gate.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failing = failing
}

// commit writes the pending batch.
func (s *Store) commit() error {
	s.gate.Lock()
	s.mu.Lock()
	b := s.pending
	s.pending, s.running = b.successor(), b.commit
	s.mu.Unlock()
	s.gate.Unlock()

	s.ended = append(s.ended, b.ended...)
	err := guard(func() error { return s.write(b) })
	s.incoming.Add(-b.bytes - b.stateBytes)
	if err != nil {
		s.fail(b, err)
	} else if b.bytes > 0 && s.lastFailure != "" {
		s.lastFailure = ""
		s.options.Log.Info().Msg("the store takes messages again")
	}
	b.commit.finish(err)
	if s.hasChores() {
		s.wake()
	}
	return err
}

// hasChores tells whether there is work that is spread over several commits.
func (s *Store) hasChores() bool { return len(s.ended) > 0 || len(s.misplaced) > 0 }

func (s *Store) write(b *batch) error {
	if len(b.changes) == 0 && !s.hasChores() {
		return nil
	}
	db, err := s.need()
	if err != nil {
		return err
	}
	if s.levelsUnsaved {
		b.changes[levelsKey] = change{value: s.levels.encode()}
	}
	began, w := time.Now(), writer{store: s}
	var ended []uint64
	misplaced := s.misplaced
	s.misplaced = nil // after a failure they stay where they are, as moving takes room
	err = db.Update(func(tx *bbolt.Tx) (err error) {
		w.bucket = tx.Bucket(bucketName)
		if err = w.apply(b); err == nil {
			ended, err = w.purge(s.ended)
		}
		if err == nil {
			misplaced, err = moveApart(w.bucket, misplaced)
		}
		return err
	})
	if err != nil {
		return err
	}
	s.ended, s.misplaced, s.levelsUnsaved = ended, misplaced, false
	for _, f := range w.freed {
		f.owner.held[f.level].Add(-f.size)
	}
	s.measure(db)
	if s.options.Committed != nil {
		s.options.Committed(time.Since(began))
	}
	return nil
}

func (s *Store) measure(db *bbolt.DB) {
	_ = db.View(func(tx *bbolt.Tx) error {
		stats := db.Stats()
		s.used.Store(tx.Size() - int64(stats.FreePageN+stats.PendingPageN)*int64(s.pageSize))
		return nil
	})
}

// fail gives up a batch's messages, whose publishers are told. Its other changes
// must reach the disk in the end, and join the next batch.
func (s *Store) fail(b *batch, cause error) {
	if cause.Error() != s.lastFailure {
		s.lastFailure = cause.Error()
		s.options.Log.Error().Err(cause).Str("path", s.options.Folder).
			Msg("cannot write to the store, so durable messages are refused until it works; free some space, or mend storage.path")
	}
	s.setFailing(true)
	type place struct {
		owner *Session
		level int
	}
	lost := map[place][]uint64{}
	s.mu.Lock()
	for key, c := range b.changes {
		m := c.delivery.Message
		if m != nil && c.owner != nil {
			c.owner.held[m.Level].Add(-entrySize(m))
			lost[place{c.owner, m.Level}] = append(lost[place{c.owner, m.Level}], orderOf([]byte(key)))
		}
		if _, newer := s.pending.changes[key]; m == nil && !c.receipt && !newer {
			s.touch().changes[key] = c
		}
	}
	s.mu.Unlock()
	for at, orders := range lost {
		slices.Sort(orders)
		at.owner.lost(at.level, orders)
	}
}

// guard turns the panic or the memory fault with which bbolt meets a damaged file into an error.
func guard(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	return work()
}
