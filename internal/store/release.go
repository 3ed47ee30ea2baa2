package store

import "go.etcd.io/bbolt"

// AfterRelease is for a Release whose commit has failed. If the file may still hold the identifier, a restart
// would take the next message with it for a repeat. It then returns true, and calls answer once the release is
// written. A later answer for the same identifier replaces this one.
func (s *Session) AfterRelease(id uint16, answer func()) (withheld bool) {
	key := unreleasedKey(s.number, id)
	if !s.store.mayHold(key) {
		return false
	}
	s.store.mu.Lock()
	defer s.store.mu.Unlock()
	s.store.touchNow().owe(key, answer)
	return true
}

// mayHold tells whether a restart could find a record.
func (s *Store) mayHold(key string) bool {
	db := s.db.Load()
	if db == nil {
		return false
	}
	held := true
	_ = guard(func() error {
		return db.View(func(tx *bbolt.Tx) error {
			// A commit that is not confirmed may yet be revoked.
			held = int64(tx.ID()) != s.confirmed.Load() || tx.Bucket(bucketName).Get([]byte(key)) != nil
			return nil
		})
	})
	return held
}

func (b *batch) owe(key string, answer func()) {
	if b.answers == nil {
		b.answers = map[string]func(){}
	}
	b.answers[key] = answer
}

// answerReleases gives the answers that waited for a batch, or after a failure leaves them to the next.
func (s *Store) answerReleases(b *batch, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, answer := range b.answers {
		if err == nil {
			go answer() // which may wait for a slow client
		} else if s.pending.answers[key] == nil {
			s.touchNow().owe(key, answer)
		}
	}
}
