package store

import (
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// withFlush runs a test in fake time. expect checks how many commits there have been since its last call.
func withFlush(t *testing.T, test func(t *testing.T, s *Store, expect func(string, int64))) {
	synctest.Test(t, func(t *testing.T) {
		var commits atomic.Int64
		options := testOptions(t.TempDir())
		options.Flush, options.Committed = 10*time.Second, func(time.Duration) { commits.Add(1) }
		s, _ := open(t, options)
		defer s.Close()
		test(t, s, func(what string, want int64) {
			t.Helper()
			synctest.Wait()
			if got := commits.Swap(0); got != want {
				t.Errorf("%s: %d commits, want %d", what, got, want)
			}
		})
	})
}

func retainAtQoS0(s *Store, topic string, size int) *Commit {
	m := retained(topic, size)
	m.QoS = 0
	s.Begin()
	s.Retain(m)
	return s.End()
}

func TestChangesThatNobodyWaitsForGoAfterTheFlushTime(t *testing.T) {
	withFlush(t, func(t *testing.T, s *Store, expect func(string, int64)) {
		for range 10_000 {
			expect("before the flush", 0)
			retainAtQoS0(s, "state", 200)
			time.Sleep(time.Millisecond)
		}
		expect("10 s after the first change", 1)
		time.Sleep(time.Hour)
		expect("idle", 0)
		must(t, retainAtQoS0(s, "state", 1).Wait())
		expect("awaited", 1)
		retainAtQoS0(s, "state", flushBytes)
		expect("a large batch", 1)
		s.Begin()
		for i := range flushChanges + 1 {
			s.Unretain(fmt.Sprint(i))
		}
		s.End()
		expect("many changes", 1)
	})
}

func TestDeliveredMessageTakesOneCommit(t *testing.T) {
	withFlush(t, func(t *testing.T, s *Store, expect func(string, int64)) {
		session := s.NewSession()
		session.Save(Header{ID: "live"})
		expect("a session", 1)
		for order := range uint64(5) {
			add(t, session, order, message.Delivery{Message: retained("data", 20), QoS: 1})
			expect("a message", 1)
			session.Sent(order, 1, false)
			session.Remove(0, order, true)
			expect("its delivery", 0)
		}
		session.Sent(9, 1, false)
		session.Sync()
		expect("a QoS 2 step", 1)
		add(t, session, 10, message.Delivery{Message: retained("data", 1<<20), QoS: 1})
		expect("a large message", 1)
		s.options.MaxSession = 2 << 20
		session.Remove(0, 10, false)
		expect("a removal whose room is needed", 1)
	})
}

func TestCloseWritesWhatWaitsForTheFlush(t *testing.T) {
	t.Parallel()
	options := testOptions(t.TempDir())
	options.Flush = time.Hour
	s, _ := open(t, options)
	retainAtQoS0(s, "state", 1)
	must(t, s.Close())
	if _, ok := records(t, options.Folder)[retainedKey("state")]; !ok {
		t.Error("the retained message is lost")
	}
}
