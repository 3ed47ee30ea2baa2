package store

import (
	"bytes"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

func retained(topic string, size int) *message.Message {
	return &message.Message{Topic: topic, QoS: 1, Sender: "sender", Payload: bytes.Repeat([]byte("x"), size)}
}

// written returns the bytes of the pages that some changes write, without the header.
func written(t *testing.T, s *Store, change func()) int64 {
	t.Helper()
	before := s.db.Load().Stats().TxStats
	s.Begin()
	change()
	must(t, s.End().Wait())
	after := s.db.Load().Stats().TxStats
	return after.GetPageAlloc() - before.GetPageAlloc()
}

func TestLargeRecordsAreNotRewrittenWithTheirNeighbours(t *testing.T) {
	t.Parallel()
	s, _ := open(t, testOptions(t.TempDir()))
	defer s.Close()
	large, a, b := retained("robot/map", 1<<20), s.NewSession(), s.NewSession()
	s.Begin()
	s.Retain(large)
	a.Save(Header{ID: "a", Will: large})
	b.Save(Header{ID: "b"})
	add(t, a, 1, message.Delivery{Message: large, QoS: 1})
	add(t, b, 1, message.Delivery{Message: large, QoS: 1})
	add(t, b, 2, message.Delivery{Message: retained("own", 1<<20), QoS: 1})
	must(t, s.End().Wait())
	for name, change := range map[string]func(){
		"a retained message": func() { s.Retain(retained("robot/pose", 2)) },
		"a subscription":     func() { a.Subscribe(Subscription{Filter: "#"}) },
		"a packet id":        func() { b.Sent(2, 1, false) },
		"a queued message":   func() { add(t, b, 3, message.Delivery{Message: retained("small", 2), QoS: 1}) },
		"a reference":        func() { a.Remove(0, 1, false) },
	} {
		if got := written(t, s, change); got > 3*int64(s.pageSize) {
			t.Errorf("%s wrote %d bytes", name, got)
		}
	}
}

// TestFormat1IsMigratedInWholeSteps opens the file as each commit left it, which is what a kill would leave.
func TestFormat1IsMigratedInWholeSteps(t *testing.T) {
	t.Parallel()
	options, want := testOptions(copyOf(t, fixtureFolder(1))), fixturePicture()
	s, _ := open(t, options)
	must(t, s.Close())
	if got := records(t, options.Folder)[formatKey]; got != "1" {
		t.Errorf("a store with nothing to move has format %s", got)
	}
	db, err := bbolt.Open(filepath.Join(options.Folder, fileName), 0o600, boltOptions(false))
	must(t, err)
	must(t, db.Update(func(tx *bbolt.Tx) error {
		for i := range 3 {
			m := retained(fmt.Sprint("map", i), moveStep)
			m.Properties = []byte{1, 1}
			key := []byte(retainedKey(m.Topic))
			must(t, tx.Bucket(bucketName).Put(key, seal(key, s.levels.appendMessage(nil, m))))
			want.Retained[m.Topic] = *m
		}
		return nil
	}))
	must(t, db.Close())

	committed, proceed := make(chan struct{}, 100), make(chan struct{})
	options.Committed = func(time.Duration) {
		committed <- struct{}{}
		<-proceed
	}
	s, _ = open(t, options)
	for range 3 {
		<-committed
		killed, contents := open(t, testOptions(copyOf(t, options.Folder)))
		expectPicture(t, depict(t, contents), want)
		must(t, killed.Close())
		proceed <- struct{}{}
	}
	close(proceed)
	if got := written(t, s, func() { s.Retain(retained("map1/pose", 2)) }); got > moveQueuedFrom {
		t.Errorf("a small change wrote %d bytes", got)
	}
	must(t, s.Close())
	if got := records(t, options.Folder)[formatKey]; got != "2" {
		t.Errorf("the migrated store has format %s", got)
	}
}
