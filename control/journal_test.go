package control

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

// stalledJournal is a disk that does nothing until its channel is closed.
type stalledJournal chan struct{}

func (stalledJournal) Add(uint64, message.Delivery) (stats.Reason, bool) { return 0, true }
func (stalledJournal) Sent(uint64, uint16, bool)                         {}
func (stalledJournal) Remove(int, uint64, bool)                          {}
func (stalledJournal) OnLoss(func(int, []uint64))                        {}
func (j stalledJournal) Sync()                                           { <-j }

func (j stalledJournal) Read(_ int, span message.Span, _ int) ([]message.Stored, uint64, error) {
	<-j
	return []message.Stored{{Delivery: delivery("bulk", low, 1), Order: span.Last}}, span.Last, nil
}

func TestAlarmWaitsForTheDiskOnlyAtQoS2(t *testing.T) {
	for qos, wantEarly := range []int{1, 1, 0} {
		synctest.Test(t, func(t *testing.T) {
			l := &slowLink{byteTime: time.Microsecond, roundTrip: time.Millisecond}
			o, disk := testPool(1<<30).NewOutbox("c"), make(stalledJournal)
			o.Keep(disk, nil, []message.Span{low: {First: 1, Last: 1, Count: 1}}, 1)
			d := o.Attach(l, wire.Peer{Version: wire.V5, ReceiveMaximum: 10}, []byte{wire.Connack << 4, 0}, nil, nil)
			synctest.Wait()
			var wakes Wakes
			o.Push(delivery("alarm", high, byte(qos)), time.Now(), &wakes)
			wakes.Flush()
			time.Sleep(time.Second)
			synctest.Wait()
			early := len(l.firsts) - 1
			close(disk)
			time.Sleep(time.Second)
			synctest.Wait()
			if all := len(l.firsts) - 1; early != wantEarly || all != 2 {
				t.Errorf("at QoS %d, %d messages went before the disk answered and %d in all, want %d and 2", qos, early, all, wantEarly)
			}
			<-d.Stop(nil)
		})
	}
}

func TestLevelEarnsItsShareWhileItIsReadFromDisk(t *testing.T) {
	r := newRig(testPool(1<<30, Level{Queue: 1 << 20}, Level{Queue: 1 << 20}, Level{Queue: 1 << 20, MinShare: 0.25}), 100)
	r.Keep(make(stalledJournal), nil, []message.Span{low: {First: 1, Last: 3, Count: 3}}, 3)
	r.diskQueues[low].reading = true
	r.offer(high, 0, slices.Repeat([]string{"h"}, 6)...)
	r.expect(t, "h h h h h h")
	var page []message.Stored
	for order := range uint64(3) {
		d := delivery("l", low, 1)
		d.Payload = d.Payload[2:] // the size of the others, with its packet identifier
		page = append(page, message.Stored{Delivery: d, Order: order + 1})
	}
	r.loadPage(low, page, 3, r.now)
	r.offer(high, 0, slices.Repeat([]string{"h"}, 4)...)
	r.expect(t, "l l h h h l h")
}

func TestTrickleAtQoS2DoesNotStarveTheLevelsBelow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, disk := newRig(testPool(1<<30), 100), make(stalledJournal)
		defer close(disk)
		r.Keep(disk, nil, nil, 0)
		r.dispatcher.running = true // the test takes its place
		take := func(want string) {
			t.Helper()
			r.mu.Lock()
			defer r.mu.Unlock()
			r.expect(t, want)
		}
		r.offer(high, 2, "h1", "h2")
		r.offer(low, 0, "l1")
		take("")
		synctest.Wait()
		disk <- struct{}{}
		synctest.Wait()
		r.offer(high, 2, "h3")
		take("h1 h2 l1")
	})
}

func TestBacklogOfMixedQoSSharesACommitAndKeepsItsOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, disk := newRig(testPool(1<<30), 100), make(stalledJournal)
		defer close(disk)
		r.Keep(disk, nil, nil, 0)
		r.dispatcher.running = true // the test takes its place
		r.dispatcher.planner.window.Open()
		take := func(want string) {
			t.Helper()
			r.mu.Lock()
			defer r.mu.Unlock()
			r.expect(t, want)
		}
		for i, qos := range []byte{1, 2, 1, 2, 0, 2, 1, 0} {
			r.offer(low, qos, string(rune('a'+i)))
		}
		take("a")
		synctest.Wait()
		disk <- struct{}{}
		synctest.Wait()
		take("b c d e f g h")
	})
}
