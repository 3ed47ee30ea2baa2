package enqueue_test

import (
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// It runs on real time, as fake time stands still while a goroutine waits for a lock.
func TestACommitThatAwaitsAWideFanOutHoldsNoOtherMessage(t *testing.T) {
	disk, _, err := store.Open(store.Options{Folder: t.TempDir(), Levels: levels, MaxSize: 1 << 20, MaxSession: 1 << 20, Log: zerolog.Nop()})
	if err != nil {
		t.Fatal(err)
	}
	defer disk.Close()
	bulk := enqueue.Batch{Wide: true}
	push(&bulk, newQueue(disk), 1)
	time.Sleep(50 * time.Millisecond) // for the committer to begin waiting

	queued := make(chan *store.Commit, 1)
	go func() {
		var alarm enqueue.Batch
		push(&alarm, newQueue(disk), 1)
		queued <- alarm.Commit()
	}()
	var commit *store.Commit
	select {
	case commit = <-queued:
		if commit.Done() {
			t.Error("half of the fan-out was committed")
		}
	case <-time.After(10 * time.Second):
		t.Error("the message waited for the fan-out")
	}
	if last := bulk.Commit(); last != commit || last.Wait() != nil {
		t.Error("the two messages did not succeed in one commit")
	}
}
