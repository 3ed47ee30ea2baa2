package store

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/priomq/priomq/internal/store/boltfile"
)

// mostBackups may be under way at once.
const mostBackups = 2

// ErrNoStore is the answer where there is no file to work on.
var ErrNoStore = errors.New("there is no store yet; the first persistent session or retained message makes one")

// backups are the copies that are being read.
type backups struct {
	mu   sync.Mutex
	open []*Backup
}

// Backup is the store's file at one moment. However slowly it is read, commits go on.
type Backup struct {
	*boltfile.Snapshot
	of *backups
}

// Created is closed once the store has a file.
func (s *Store) Created() <-chan struct{} { return s.created }

// Backup returns a copy with every change so far, or while the disk fails with those that it took.
func (s *Store) Backup() (*Backup, error) {
	_ = s.Latest().Wait()
	select {
	case <-s.created:
	default:
		return nil, ErrNoStore
	}
	s.backups.mu.Lock()
	defer s.backups.mu.Unlock()
	if len(s.backups.open) >= mostBackups {
		return nil, fmt.Errorf("%d backups are under way; try again when one has ended", mostBackups)
	}
	snapshot, err := boltfile.NewSnapshot(s.path(), s.spareRoom())
	if err != nil {
		return nil, err
	}
	b := &Backup{snapshot, &s.backups}
	s.backups.open = append(s.backups.open, b)
	return b, nil
}

// spareRoom is what one backup may take of the disk. All together leave most of what is free to messages.
func (s *Store) spareRoom() int64 {
	free, err := available(s.options.Folder)
	if err != nil {
		return s.options.MaxSize
	}
	return free / (2 * mostBackups)
}

// Close ends the backup.
func (b *Backup) Close() {
	b.of.mu.Lock()
	b.of.open = slices.DeleteFunc(b.of.open, func(other *Backup) bool { return other == b })
	b.of.mu.Unlock()
	b.Snapshot.Close() // which may take long to remove its temporary file
}

// preserve must come before each write transaction.
func (b *backups) preserve() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, backup := range b.open {
		backup.Preserve()
	}
}
