package store

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
)

// measureEvery is how soon the store learns that another program has taken or freed room on a small disk.
const measureEvery = time.Second

// run commits for as long as the store is open. A change that someone waits for has no
// fixed wait: what arrives during one commit forms the next.
func (s *Store) run() {
	defer func() { s.stopped <- s.finish() }()
	measure := time.NewTicker(measureEvery)
	defer measure.Stop()
	for {
		var stale <-chan time.Time
		if s.capacity.Load() < s.options.MaxSize {
			stale = measure.C
		}
		select {
		case <-s.work:
			if !s.next().due.Load() { // it was for a commit that is over
				continue
			}
		case <-s.flush.C:
		case <-stale:
			s.measureDisk()
			continue
		case <-s.stop:
			return
		}
		if s.commit() != nil && !s.followsLog() && !s.outlast() {
			return
		}
	}
}

func (s *Store) finish() error {
	err := cmp.Or(s.commit(), s.saveRetained(), s.settle())
	if db := s.db.Load(); db != nil {
		err = errors.Join(err, db.Close())
	}
	return err
}

// next returns the commit of the pending batch.
func (s *Store) next() *Commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pending.commit
}

// commit writes the pending batch.
func (s *Store) commit() error {
	b := s.take()
	err := s.writeAroundDamage(b)
	s.conclude(b, err)
	return err
}

// take returns the pending batch, and starts another.
func (s *Store) take() *batch {
	s.closeGates()
	defer s.openGates()
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.pending
	b.commit.due.Store(true)
	s.flush.Stop()
	s.pending, s.running, s.ended = s.newBatch(len(b.changes)), b.commit, append(s.ended, b.ended...)
	return b
}

// conclude tells those who wait for a batch what became of it.
func (s *Store) conclude(b *batch, err error) {
	s.incoming.Add(-b.bytes - b.stateBytes)
	if err != nil && s.followsLog() {
		s.halted = err
		s.options.Halted(err)
	} else if err != nil {
		s.fail(b, err)
	} else if b.bytes > 0 && s.failure.cause != "" {
		s.failure = failure{}
		s.options.Log.Info().Msg("the store takes messages again")
	}
	s.answerReleases(b, err)
	b.commit.finish(err)
	if s.hasChores() && s.halted == nil {
		s.next().hurry()
	}
}

// hasChores tells whether there is work that is spread over several commits.
func (s *Store) hasChores() bool { return len(s.ended) > 0 || len(s.misplaced) > 0 }

func (s *Store) write(b *batch) error {
	if len(b.changes) == 0 && !s.hasChores() {
		return nil
	}
	if err := s.settle(); err != nil {
		return err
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
	err = s.update(db, func(tx *bbolt.Tx) (err error) {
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
	s.measureDisk()
	if s.options.Committed != nil {
		s.options.Committed(time.Since(began))
	}
	return nil
}

// update runs a transaction. Unlike bbolt's Update, it tells a failed commit from work that was never written.
func (s *Store) update(db *bbolt.DB, work func(*bbolt.Tx) error) error {
	s.backups.preserve()
	tx, err := db.Begin(true)
	if err != nil {
		s.failure.reopen = true
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := work(tx); err != nil {
		return err
	}
	commit := tx.ID()
	if err = guard(tx.Commit); err != nil {
		_ = tx.Rollback()
		s.doubt(db, commit)
	}
	return err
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
