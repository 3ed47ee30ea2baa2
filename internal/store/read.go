package store

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// probeStep is how many orders one read tries, in search of the end of a damaged page.
const probeStep = 1 << 14

var errDisorder = errors.New("a page has keys out of order")

// pageRead is one read of a session's waiting entries.
type pageRead struct {
	*Session
	bucket  *bbolt.Bucket
	entries []message.Stored
	bad     []badEntry
}

type badEntry struct {
	key   []byte
	cause error
	size  int64 // what the session was charged, if removing the entry cannot tell
}

// Read implements control.Journal.
func (s *Session) Read(level int, span message.Span, bytes int) (page []message.Stored, through uint64, err error) {
	_ = s.added.Load().Wait() // if that failed, OnLoss has told
	s.store.keepPace()
	r, through, err := s.readPage(level, span, bytes)
	if s.store.followsLog() && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) && (err != nil || len(r.bad) > 0) {
		s.store.options.Halted(errReplicaDamaged) // the other nodes have what it cannot read
		return nil, 0, errReplicaDamaged
	}
	if err != nil && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) && !s.store.askForRepair() {
		r, through, err = s.readPastDamage(level, span, bytes, err)
	}
	if err != nil {
		s.store.options.Log.Error().Err(err).Msg("cannot read queued messages from the store")
		return nil, 0, err
	}
	for _, bad := range r.bad {
		if order := orderOf(bad.key); order <= through {
			s.store.skipped(bad.key, bad.cause)
			s.held[level].Add(-bad.size)
			s.Remove(level, order, false)
			s.store.next().hurry() // or a crash would leave it to stop the next start
		}
	}
	page = slices.DeleteFunc(r.entries, func(e message.Stored) bool { return e.Order > through })
	slices.SortFunc(page, func(a, b message.Stored) int { return cmp.Compare(a.Order, b.Order) })
	return page, through, nil
}

func (s *Session) readPage(level int, span message.Span, bytes int) (r pageRead, through uint64, err error) {
	r.Session = s
	db := s.store.db.Load()
	if db == nil {
		return r, span.Last, nil
	}
	err = guard(func() error {
		return db.View(func(tx *bbolt.Tx) (err error) {
			r.bucket = tx.Bucket(bucketName)
			// Each name that the level has had is read in turn, and may narrow the span.
			for _, number := range s.store.levels.numbers[level] {
				if span.Last, err = r.read(number, span, bytes); err != nil {
					return err
				}
			}
			return nil
		})
	})
	return r, span.Last, err
}

// readPastDamage is for a page that cannot be repaired. It reads one order at a time, up to the
// end of the first run of those that fail, and leaves them out.
func (s *Session) readPastDamage(level int, span message.Span, bytes int, cause error) (all pageRead, through uint64, err error) {
	failed := false
	for order := span.First; order <= span.Last && order-span.First < probeStep && bytes > 0; order++ {
		r, _, err := s.readPage(level, message.Span{First: order, Last: order}, 1)
		switch {
		case errors.Is(err, bolterrors.ErrDatabaseNotOpen):
			return all, 0, err
		case err == nil && failed:
			return all, through, nil
		case err != nil && !failed:
			failed = true
			s.store.skipped(entryKey(s.number, s.store.levels.number(level), order), cause)
		}
		for _, e := range r.entries {
			bytes -= e.Cost()
		}
		all.entries, all.bad, through = append(all.entries, r.entries...), append(all.bad, r.bad...), order
	}
	return all, through, nil
}

// read returns the order through which it has read. Only a damaged page makes it fail.
func (r *pageRead) read(level uint16, span message.Span, room int) (through uint64, err error) {
	cursor, first, last := r.bucket.Cursor(), entryKey(r.number, level, span.First), entryKey(r.number, level, span.Last)
	if err := checkLinks(r.bucket, string(first)); err != nil {
		return 0, err
	}
	var previous []byte
	for key, value := cursor.Seek(first); key != nil; key, value = cursor.Next() {
		if bytes.Compare(key, last) > 0 {
			// If entries are missing, a damaged key may only seem to lie past the end.
			if len(r.entries)+len(r.bad) < span.Count && !isSound(key, valueAt(r.bucket, key, value)) {
				return 0, errDisorder
			}
			break
		}
		if len(key) != len(first) || bytes.Compare(key, first) < 0 || bytes.Compare(key, previous) <= 0 {
			return 0, errDisorder
		}
		order := orderOf(key)
		previous = key
		if _, flying := r.flying[order]; !flying {
			room -= r.entry(key, value)
		}
		if room <= 0 || order == span.Last && len(r.entries) >= span.Count {
			return order, nil
		}
	}
	return span.Last, nil
}

// entry reads one entry, and returns its cost.
func (r *pageRead) entry(key, value []byte) int {
	sealed := valueAt(r.bucket, key, value)
	record := unseal(key, sealed)
	whole := record.err == nil
	d, err := r.store.levels.readEntry(&record, getter(r.bucket))
	if err == nil {
		r.entries = append(r.entries, message.Stored{Delivery: d, Order: orderOf(key)})
		return d.Cost()
	}
	bad := badEntry{key: bytes.Clone(key), cause: err}
	// The size is believed only if the record's length bears it out.
	if size := readEntryHead(&reader{rest: sealed}).size; !whole && size > 0 && size <= int64(len(sealed))+entryOverhead {
		bad.size = size
	}
	r.bad = append(r.bad, bad)
	return 0
}
