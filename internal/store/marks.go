package store

import (
	"bytes"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Marks gives an outbox, once, the marks that the session had when the store was opened, and the function that records one.
func (s *Session) Marks() (stored map[string]message.Mark, record func(key string, mark message.Mark)) {
	stored, s.marks = s.marks, nil
	return stored, s.recordMark
}

func isMark(key []byte) bool {
	return key[0] == kindSession && len(key) > sessionPrefixSize && key[sessionPrefixSize] == partMark
}

func (s *Session) recordMark(name string, mark message.Mark) {
	key := string(partKey(s.number, partMark)) + shortened(name)
	if mark == (message.Mark{}) {
		s.store.note(key, nil)
	} else {
		s.store.noteState(key, appendBytes(appendNumbers(nil, mark.Order, uint64(mark.Received)), name))
	}
}

func (s *Session) readMark(r *reader) {
	if s.marks == nil {
		s.marks = map[string]message.Mark{}
	}
	mark := message.Mark{Order: r.number(), Received: int64(r.number())}
	s.marks[r.text()] = mark
}

// ReadMarks returns the marks that are on disk now.
func (s *Session) ReadMarks() (map[string]message.Mark, error) {
	db, prefix := s.store.db.Load(), partKey(s.number, partMark)
	if db == nil {
		return nil, nil
	}
	var read Session
	err := guard(func() error {
		return db.View(func(tx *bbolt.Tx) error {
			bucket := tx.Bucket(bucketName)
			cursor := bucket.Cursor()
			for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
				if r := unseal(key, valueAt(bucket, key, value)); r.err == nil {
					read.readMark(&r)
				}
			}
			return nil
		})
	})
	return read.marks, err
}
