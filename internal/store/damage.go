package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// repairPause is the time between two repairs while running, if the first failed or found nothing.
	repairPause = 10 * time.Minute
	// keptFiles is how many damaged files a broker that repairs by itself leaves in the folder.
	keptFiles = 3
	// loggedFindings bounds what the log lists, of one repair or of the records that were skipped.
	loggedFindings = 1000
)

// damagedError is what a repair can mend.
type damagedError struct{ cause error }

func (e damagedError) Unwrap() error { return e.cause }

func (e damagedError) Error() string {
	return fmt.Sprintf(`%s is damaged (%v); run "priomq store repair" to save what is sound, restore it from a backup, or move it away to start empty`, fileName, e.cause)
}

// IsDamage tells whether Open has failed over a damaged file.
func IsDamage(err error) bool { return errors.As(err, new(damagedError)) }

// damage is what the store has met since it was opened.
type damage struct {
	count     atomic.Int64
	suspected atomic.Bool  // a reader has asked for a repair
	notBefore atomic.Int64 // the next repair, in Unix nanoseconds
}

// Damaged returns how many damaged records and pages were skipped or repaired.
func (s *Store) Damaged() int64 { return s.damage.count.Load() }

// skipped counts and logs damage that the store goes past.
func (s *Store) skipped(key []byte, cause error) {
	if s.damage.count.Add(1) <= loggedFindings {
		s.options.Log.Error().Err(cause).Str("record", new(Report).describe(key)).Str("path", s.path()).
			Msg(`skipped damage in the store; the disk may be failing, so take a backup and run "priomq store check"`)
	}
}

// askForRepair tells whether the committer will try one.
func (s *Store) askForRepair() bool {
	if !s.damage.mayRepair() {
		return false
	}
	s.damage.suspected.Store(true)
	s.next().hurry()
	return true
}

func (d *damage) mayRepair() bool { return time.Now().UnixNano() >= d.notBefore.Load() }

// writeAroundDamage is write for a file that may have a damaged page, which bbolt can neither change nor remove.
func (s *Store) writeAroundDamage(b *batch) error {
	if s.halted != nil {
		return s.halted
	}
	if s.damage.suspected.Load() {
		s.repairInUse()
	}
	err := guard(func() error { return s.write(b) })
	if _, refused := errors.AsType[syscall.Errno](err); err != nil && !refused && s.repairInUse() {
		err = guard(func() error { return s.write(b) })
	}
	return err
}

// repairInUse replaces the file if it is damaged, and tells whether it did.
func (s *Store) repairInUse() bool {
	defer s.damage.suspected.Store(false)
	db := s.db.Load()
	if db == nil || s.followsLog() || !s.damage.mayRepair() || s.revoke() != nil {
		return false
	}
	release := func() {
		_ = db.Close()
		s.failure.reopen = true
	}
	if check := newSalvager(nil); check.run(s.path()) == nil && check.report.Count > 0 && s.repair(release) == nil {
		_ = s.settle() // or else the next commit does
		return true
	}
	s.damage.notBefore.Store(time.Now().Add(repairPause).UnixNano())
	return false
}

// repair rewrites the file, and logs what that cost.
func (s *Store) repair(release func()) error {
	log := s.options.Log.With().Str("path", s.path()).Logger()
	log.Warn().Msg("the store is damaged, and is being repaired")
	report, err := rewrite(s.path(), s.options, true, release)
	if err != nil {
		log.Error().Err(err).Msg("cannot repair the store")
		return err
	}
	s.damage.count.Add(int64(max(report.Count, 1)))
	for _, finding := range report.Findings[:min(len(report.Findings), loggedFindings)] {
		log.Error().Str("finding", finding).Msg("damage in the store")
	}
	log.Warn().Int("findings", report.Count).Str("old_file", report.Kept).Msg("the store is repaired")
	removeOldKept(s.options.Folder, keptPrefix)
	return nil
}

// removeOldKept keeps a failing disk from filling up with damaged files.
func removeOldKept(folder, prefix string) {
	entries, _ := os.ReadDir(folder) // by name, and so by time
	kept := 0
	for i := len(entries) - 1; i >= 0; i-- {
		if strings.HasPrefix(entries[i].Name(), prefix) {
			if kept++; kept > keptFiles {
				_ = os.RemoveAll(filepath.Join(folder, entries[i].Name()))
			}
		}
	}
}
