package control

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/transport/link"
)

// fleet is many connections of one pool, whose polls of the network end when the test says so.
type fleet struct {
	pool  *Pool
	polls chan struct{}
	wakes Wakes

	mu     sync.Mutex
	writes []string
}

type fleetLink struct {
	*fleet
	name    string
	stalled chan struct{} // unless nil, a write blocks until it is closed
}

func (fleetLink) Traits() link.Traits     { return link.Traits{} }
func (fleetLink) Path() (link.Path, bool) { return link.Path{}, false }

func (l fleetLink) Send([]link.Frame, int) (int, error) {
	if l.stalled != nil {
		<-l.stalled
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writes = append(l.writes, l.name)
	return 1, nil
}

func newFleet() *fleet {
	f := &fleet{pool: testPool(1 << 30), polls: make(chan struct{})}
	f.pool.turns = &runQueue{processors: 1, credit: turnsPerPoll, awaitPoll: func() { <-f.polls }}
	return f
}

// fanOut connects subscribers, and queues a bulk message for each.
func (f *fleet) fanOut(count int, stalled chan struct{}) (all []*Outbox) {
	for i := range count {
		o := f.pool.NewOutbox("c")
		o.Attach(fleetLink{f, fmt.Sprint(i), stalled}, wire.Peer{Version: wire.V5, ReceiveMaximum: 10}, nil, nil, nil)
		synctest.Wait()
		o.Push(delivery("bulk", low, 0), time.Now(), &f.wakes)
		all = append(all, o)
	}
	f.pool.turns.mu.Lock()
	f.pool.turns.starting++ // no worker starts before all have asked for their turns
	f.pool.turns.mu.Unlock()
	f.wakes.Flush()
	go f.pool.turns.work()
	return all
}

// written returns the connections that have written since the last call.
func (f *fleet) written() []string {
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	names := f.writes
	f.writes = nil
	return names
}

func TestAnAlarmAndAReplyPassTheBulkTurnsOfAFanOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet()
		all := f.fanOut(400, nil)
		if got := f.written(); len(got) != 128 {
			t.Errorf("%d wrote before the first poll, want 128", len(got))
		}
		all[399].Push(delivery("alarm", 0, 0), time.Now(), &f.wakes)
		f.wakes.Flush()
		if got := f.written(); !slices.Equal(got, []string{"399"}) {
			t.Errorf("before the poll %v wrote, want only the one with the alarm", got)
		}
		all[398].dispatcher.Reply([]byte{wire.Pingresp << 4, 0})
		all[398].dispatcher.Wake()
		if got := f.written(); !slices.Equal(got, []string{"398"}) {
			t.Errorf("before the poll %v wrote, want only the one with the reply", got)
		}
		for _, want := range []int{128, 128, 14} {
			f.polls <- struct{}{}
			if got := f.written(); len(got) != want {
				t.Errorf("%d wrote between two polls, want %d", len(got), want)
			}
		}
	})
}

func TestBlockedWritesHoldUpNoOtherDispatcher(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, stalled := newFleet(), make(chan struct{})
		close(f.polls)
		f.fanOut(200, stalled)
		f.wakes.KeepPace(true)
		f.fanOut(3, nil)
		if got := f.written(); len(got) != 3 {
			t.Errorf("%v wrote beside stalled subscribers, want all three others", got)
		}
		close(stalled)
		if got := f.written(); len(got) != 200 {
			t.Errorf("%d of 200 wrote after their stall", len(got))
		}
	})
}

func TestAPublisherWithMoreToReadWaitsForTheTurnsOfItsFanOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, polls := newFleet().pool.turns, make(chan struct{})
		q.awaitPoll = func() { <-polls }
		q.mu.Lock()
		for range 2 * turnsPerPoll {
			q.waiting.Push(bulkTurn, make(marker))
		}
		q.mu.Unlock()
		(&Wakes{turns: q, woken: 1000}).KeepPace(false)
		(&Wakes{turns: q, woken: 1}).KeepPace(true)

		done := make(chan struct{})
		go func() {
			(&Wakes{turns: q, woken: 1000}).KeepPace(true)
			close(done)
		}()
		synctest.Wait()
		select {
		case <-done:
			t.Error("the publisher went on before the turns had begun")
		default:
		}
		close(polls)
		<-done
	})
}

func TestBulkGetsMoreTurnsAfterASlowPoll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for delay, want := range map[time.Duration]int{0: 128, time.Millisecond: 178, time.Second: 256} {
			q := &runQueue{processors: 1, awaitPoll: func() { time.Sleep(delay) }}
			if q.renewCredit(); q.credit != want {
				t.Errorf("%d turns after a poll that took %v, want %d", q.credit, delay, want)
			}
		}
	})
}
