package store

import (
	"slices"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

func TestUpkeepKeepsMarksAndGrants(t *testing.T) {
	t.Parallel()
	options := testOptions(copyOf(t, fixtureFolder(2)))
	s, contents := open(t, options)
	for _, session := range contents.Sessions {
		if session.ID == "away" {
			session.recordMark("<victim>", message.Mark{Order: 9, Received: 9})
		}
	}
	must(t, s.Close())
	_, err := Compact(options) // which refuses a store with findings
	must(t, err)
	edit(t, options.Path(), eachCopy("\x08<victim>", flipByte)) // in the value, after its length
	report, err := Repair(options)
	must(t, err)
	if want := []string{`damaged: the state mark on "<victim>" of client "away"`}; !slices.Equal(report.Findings, want) {
		t.Errorf("the repair found %q", report.Findings)
	}
	s, contents = open(t, options)
	defer s.Close()
	expectPicture(t, depict(t, contents), pictureOfFormat(2))
}

func TestMarkRaisesTheFormat(t *testing.T) {
	t.Parallel()
	options := testOptions(t.TempDir())
	s, _ := open(t, options)
	s.NewSession().Save(Header{ID: "c", Expiry: 60})
	must(t, s.Close())
	db, err := bbolt.Open(options.Path(), 0o600, boltOptions(false))
	must(t, err)
	must(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(bucketName).Put([]byte(formatKey), []byte("1")) }))
	must(t, db.Close())
	s, contents := open(t, options)
	contents.Sessions[0].recordMark("valve", message.Mark{Order: 1, Received: 1})
	must(t, s.Close())
	if got := records(t, options.Folder)[formatKey]; got != "2" {
		t.Errorf("a store with a mark has format %s, which the last release would take for damaged", got)
	}
}
