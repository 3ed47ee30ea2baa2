package store

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strconv"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/store/boltfile"
)

// draftStep bounds the memory of one transaction of a rewrite.
const draftStep = 4 << 20

// draft is a new file that is being filled. It remembers its first error, and does nothing after it.
type draft struct {
	db      *bbolt.DB
	tx      *bbolt.Tx
	bucket  *bbolt.Bucket
	pending int
	err     error
}

// step commits, and begins the next transaction.
func (d *draft) step() {
	if d.err == nil && d.tx != nil {
		d.err = d.tx.Commit()
	}
	if d.err == nil {
		d.tx, d.err = d.db.Begin(true)
	}
	if d.pending = 0; d.err == nil {
		d.bucket = d.tx.Bucket(bucketName)
		d.bucket.FillPercent = 0.95
	}
}

func (d *draft) get(key []byte) []byte {
	if d.err != nil {
		return nil
	}
	return getter(d.bucket)(key)
}

// set removes the record if sealed is nil.
func (d *draft) set(key, sealed []byte) {
	switch {
	case d.err != nil:
	case sealed == nil:
		d.err = deleteRecord(d.bucket, key)
	default:
		d.err = putRecord(d.bucket, bytes.Clone(key), bytes.Clone(sealed))
	}
	if d.pending += len(key) + len(sealed) + entryOverhead; d.pending > draftStep {
		d.step()
	}
}

// each goes through the records of a kind. Visit may change the draft, after which its arguments are void.
func (d *draft) each(kind byte, visit func(key, sealed []byte)) {
	for next := []byte{kind}; d.err == nil; {
		key, value := d.bucket.Cursor().Seek(next)
		if key == nil || key[0] != kind {
			return
		}
		next = append(bytes.Clone(key), 0)
		visit(next[:len(key)], valueAt(d.bucket, key, value))
	}
}

// writeSound makes a new file of all that is sound in another.
func writeSound(from, to string, options Options) (*Report, error) {
	_ = os.Remove(to)
	if err := writeEmpty(to); err != nil {
		return nil, err
	}
	db, err := bbolt.Open(to, 0o600, boltOptions(false))
	if err != nil {
		return nil, err
	}
	db.NoSync = true
	d := &draft{db: db}
	d.step()
	s := newSalvager(d)
	err = guard(func() error {
		if err := s.run(from); err != nil {
			return err
		}
		s.reconcile(options)
		d.step()
		return d.err
	})
	var size int64
	if d.tx != nil && d.tx.DB() != nil {
		size = d.tx.Size()
		_ = d.tx.Rollback()
	}
	if err = errors.Join(err, db.Close()); err == nil {
		err = trim(to, size)
	}
	if err == nil {
		err = opens(to, options)
	}
	return s.report, err
}

// trim cuts off the room that bbolt took ahead of need, and makes the file durable.
func trim(path string, size int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0) //nolint:gosec // The operator names the folder.
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(size), file.Sync(), file.Close())
}

// salvager reads a file that may be damaged.
type salvager struct {
	report  *Report
	draft   *draft // nil for a check
	version int
	unsound map[string]bool // the keys of damaged headers, and that of the levels
	tree    *boltfile.Tree
}

func newSalvager(d *draft) *salvager {
	return &salvager{report: &Report{clients: map[uint64]string{}}, draft: d, unsound: map[string]bool{}}
}

func isSound(key, value []byte) bool {
	if string(key) == formatKey {
		version, err := strconv.Atoi(string(value))
		return err == nil && version > 0
	}
	return wellFormedKey(key) && unseal(key, value).err == nil
}

func (s *salvager) visitor() boltfile.Visitor {
	return boltfile.Visitor{Sound: isSound, Record: s.record}
}

func (s *salvager) run(path string) error {
	return walk(path, s.visitor(), func(tree *boltfile.Tree) error {
		if s.version > format {
			return newerFormat(s.version)
		}
		s.tree, s.report.TornHeader = tree, tree.TornHeader
		for _, f := range tree.Flaws {
			s.report.addFlaw(f)
		}
		if s.draft != nil && s.report.Count > 0 {
			s.recoverStrays()
		}
		return nil
	})
}

func (s *salvager) record(key, value []byte, sound bool) {
	switch {
	case s.version > format: // its records are not ours to judge
	case !sound:
		s.report.add("damaged: %s", s.report.describe(key))
		if wellFormedKey(key) && isVital(key) {
			s.unsound[string(key)] = true
		}
	case string(key) == formatKey:
		s.version, _ = strconv.Atoi(string(value))
	default:
		if s.report.tally(key, value); s.draft != nil {
			s.draft.set(key, value)
		}
	}
}

// isVital tells whether other records are of no use without this one, so that an old copy is better than none.
func isVital(key []byte) bool { return isHeader(key) || string(key) == levelsKey }

// isPacketID tells whether an old copy of a record is worse than none: it would swallow the next message with that id.
func isPacketID(key []byte) bool {
	return key[0] == kindSession && (key[sessionPrefixSize] == partUnreleased || key[sessionPrefixSize] == partFlight)
}

// hit tells whether a record may have been lost to damage.
func (s *salvager) hit(key []byte) bool {
	return s.unsound[string(key)] || slices.ContainsFunc(s.tree.Flaws, func(f boltfile.Flaw) bool { return f.Covers(key) })
}

// recoverStrays looks outside the tree for the records below a lost link, and for old copies of vital ones.
func (s *salvager) recoverStrays() {
	taken := map[string]bool{} // those of which a newer copy can be told from an older
	wanted := func(key []byte) bool {
		return wellFormedKey(key) && string(key) != formatKey && !isPacketID(key) && (s.tree.Unlinked(key) || isVital(key) && s.hit(key))
	}
	messages := 0
	s.tree.Strays(wanted, func(key, value []byte) {
		present := s.draft.get(key)
		switch {
		case present != nil && (!taken[string(key)] || !isNewer(key, value, present)):
			return
		case present != nil:
		case isEntry(key):
			messages++
		case isHeader(key):
			value = withoutWill(key, value)
			s.report.tally(key, value)
			s.report.add("recovered without its will, and may have ended: %s", s.report.describe(key))
		case key[0] == kindRetained || string(key) == levelsKey:
			taken[string(key)] = true
			fallthrough
		case key[0] == kindSession && key[sessionPrefixSize] == partSubscription:
			s.report.add("recovered, and may be out of date: %s", s.report.describe(key))
		}
		s.draft.set(key, value)
	})
	if messages > 0 {
		s.report.add("recovered from pages whose link was lost, and may have been delivered before: %d messages", messages)
	}
}

// isNewer compares two copies of the levels, which only grow, or of a retained message.
func isNewer(key, sealed, other []byte) bool {
	if key[0] == kindMeta {
		return len(sealed) > len(other)
	}
	a, b := unseal(key, sealed), unseal(key, other)
	return anyLevels().readMessage(&a).Received.After(anyLevels().readMessage(&b).Received)
}
