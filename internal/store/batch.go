package store

import (
	"bytes"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	// A message of this size that several sessions get is stored once. A smaller
	// one takes no more room than the reference would.
	shareFrom = entryOverhead + 32
	// purgeStep bounds the records of ended sessions that one commit removes, so
	// that a large one holds up no acknowledgement.
	purgeStep = 4096
)

// change is what is to become of one key: a value, a message, or else its removal.
type change struct {
	value    []byte
	delivery message.Delivery
	owner    *Session // of an entry
	level    int      // of an entry that is removed
	expected int32    // the bytes that an entry has added to its batch
	receipt  bool     // stands or falls with the messages of its batch
}

// batch is the changes of one commit. A later change of a key replaces an earlier one.
type batch struct {
	answers map[string]func() // by key; see AfterRelease

	stateBytes int64 // of sessions, wills and subscriptions

	commit    *Commit
	changes   map[string]change
	ended     []uint64
	bytes     int64
	lastAdded *message.Message
	lastOwner *Session
	mayShare  bool // it has entries of several sessions
	frees     bool // it removes entries
	touched   bool
}

// newBatch has room for some changes, because growing the map costs more than filling it.
func (s *Store) newBatch(changes int) *batch {
	return &batch{commit: &Commit{done: make(chan struct{}), work: s.work}, changes: make(map[string]change, min(changes, manyChanges))}
}

// writer applies a batch inside one transaction.
type writer struct {
	store    *Store
	bucket   *bbolt.Bucket
	cursor   *bbolt.Cursor // for seeking only: a change of the bucket loses its place
	copies   map[*message.Message]int
	payloads map[*message.Message]uint64
	freed    []freed
}

// freed is room that a session gets back if the transaction commits.
type freed struct {
	owner *Session
	level int
	size  int64
}

func (w *writer) apply(b *batch) error {
	w.bucket.FillPercent = 0.95 // queues grow at their end
	w.cursor, w.copies, w.payloads = w.bucket.Cursor(), map[*message.Message]int{}, map[*message.Message]uint64{}
	names := make([]string, 0, len(b.changes))
	for name, c := range b.changes {
		names = append(names, name)
		if b.mayShare && c.owner != nil && c.delivery.Message != nil && entrySize(c.delivery.Message) >= shareFrom {
			w.copies[c.delivery.Message]++
		}
	}
	// In key order, because bbolt splits its nodes only at the commit.
	slices.Sort(names)
	if err := checkLinks(w.bucket, names...); err != nil {
		return err
	}
	for _, name := range names {
		if err := w.change([]byte(name), b.changes[name]); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) change(key []byte, c change) error {
	levels := &w.store.levels
	switch {
	case c.value != nil:
		return w.put(key, c.value)
	case c.delivery.Message == nil:
		size, err := w.remove(key)
		if size > 0 {
			w.freed = append(w.freed, freed{c.owner, c.level, size})
		}
		return err
	case c.owner == nil:
		return w.put(key, levels.appendMessage(nil, c.delivery.Message))
	}
	payload, err := w.share(c.delivery.Message)
	if err != nil {
		return err
	}
	return w.put(key, levels.encodeEntry(c.delivery, payload))
}

func (w *writer) put(key, value []byte) error { return putRecord(w.bucket, key, seal(key, value)) }

// share stores a message that several entries need, and returns its number, or 0.
func (w *writer) share(m *message.Message) (uint64, error) {
	if number := w.payloads[m]; number != 0 || w.copies[m] < 2 {
		return number, nil
	}
	w.store.lastPayload++
	number := w.store.lastPayload
	w.payloads[m] = number
	if err := w.put(numbered(kindRefs, number), appendNumbers(nil, uint64(w.copies[m]))); err != nil {
		return 0, err
	}
	return number, w.put(numbered(kindPayload, number), w.store.levels.appendMessage(nil, m))
}

// remove deletes a key. For an entry it returns the size that the session was charged.
func (w *writer) remove(key []byte) (size int64, err error) {
	found, value := w.cursor.Seek(key)
	if !bytes.Equal(found, key) {
		return 0, nil
	}
	var head entryHead
	if isEntry(key) {
		r := unseal(key, valueAt(w.bucket, key, value))
		head = readEntryHead(&r)
	}
	if value == nil {
		err = w.bucket.DeleteBucket(key)
	} else {
		err = w.cursor.Delete()
	}
	if err != nil || head.payload == 0 {
		return head.size, err
	}
	return head.size, w.unshare(head.payload)
}

func (w *writer) unshare(payload uint64) error {
	key := numbered(kindRefs, payload)
	r := unseal(key, w.bucket.Get(key))
	if refs := r.number(); r.err != nil {
		w.store.skipped(key, r.err) // the message stays until the file is compacted
		return w.bucket.Delete(key)
	} else if refs > 1 {
		return w.put(key, appendNumbers(nil, refs-1))
	}
	if err := w.bucket.Delete(key); err != nil {
		return err
	}
	return deleteRecord(w.bucket, numbered(kindPayload, payload))
}

// purge removes some records of ended sessions, and returns the sessions that still have any.
func (w *writer) purge(ended []uint64) ([]uint64, error) {
	var keys [][]byte
	for cursor := w.bucket.Cursor(); len(ended) > 0 && len(keys) < purgeStep; {
		prefix := numbered(kindSession, ended[0])
		key, _ := cursor.Seek(prefix)
		for ; bytes.HasPrefix(key, prefix) && len(keys) < purgeStep; key, _ = cursor.Next() {
			keys = append(keys, bytes.Clone(key))
		}
		if !bytes.HasPrefix(key, prefix) {
			ended = ended[1:]
		}
	}
	for _, key := range keys {
		if _, err := w.remove(key); err != nil {
			return nil, err
		}
	}
	return ended, nil
}
