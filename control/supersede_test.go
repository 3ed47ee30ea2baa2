package control

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/stats"
)

// memoryJournal is a disk that loses nothing.
type memoryJournal struct {
	mu      sync.Mutex
	entries map[uint64]message.Stored
	marks   map[string]message.Mark
}

func (j *memoryJournal) Add(order uint64, d message.Delivery) (stats.Reason, bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.entries[order] = message.Stored{Delivery: d, Order: order}
	return 0, true
}

func (j *memoryJournal) Sent(order uint64, id uint16, released bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.entries[order] = message.Stored{Delivery: j.entries[order].Delivery, Order: order, ID: id, Released: released}
}

func (j *memoryJournal) Remove(_ int, order uint64, _ bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.entries, order)
}

func (*memoryJournal) Sync()                      {}
func (*memoryJournal) OnLoss(func(int, []uint64)) {}

func (j *memoryJournal) Read(level int, span message.Span, _ int) (page []message.Stored, through uint64, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for through = span.First; through <= span.Last && len(page) < 2; through++ {
		if e, ok := j.entries[through]; ok && e.Level == level && e.ID == 0 {
			page = append(page, e)
		}
	}
	return page, through - 1, nil
}

func (j *memoryJournal) Marks() (map[string]message.Mark, func(string, message.Mark)) {
	return maps.Clone(j.marks), func(key string, mark message.Mark) {
		if j.marks[key] = mark; mark == (message.Mark{}) {
			delete(j.marks, key)
		}
	}
}

// stateRig is a stored session whose messages are numbered, and its client.
type stateRig struct {
	*rig
	disk    *memoryJournal
	pushed  []*message.Message
	got     []int           // the numbers, as the client has had them
	answers []wire.Ack      // that the client has yet to send
	held    map[uint16]bool // QoS 2 identifiers that await PUBREL
	dropped int64           // as superseded, before the last restart
}

func newStateRig() *stateRig {
	r := &stateRig{disk: &memoryJournal{entries: map[uint64]message.Stored{}, marks: map[string]message.Mark{}}, held: map[uint16]bool{}}
	r.restart()
	return r
}

func (r *stateRig) superseded() (n int64) {
	for level := range r.accounts {
		n += r.pool.ledger.Levels[level].Dropped[stats.Superseded].Load()
	}
	return r.dropped + n
}

// restart leaves only what is on disk, and the client offline.
func (r *stateRig) restart() {
	if r.rig != nil {
		r.dropped = r.superseded()
	}
	pool := testPool(1<<30, Level{Queue: 1 << 20}, Level{Queue: 1 << 20}, Level{Queue: 1 << 20, MinShare: 0.2})
	r.rig, r.answers = &rig{Outbox: pool.NewOutbox("c"), now: epoch}, nil
	var flights []message.Stored
	var last uint64
	waiting := make([]message.Span, 3)
	for _, last = range slices.Sorted(maps.Keys(r.disk.entries)) {
		e := r.disk.entries[last]
		if span := &waiting[e.Level]; e.ID != 0 {
			flights = append(flights, e)
		} else if span.Last, span.Count = last, span.Count+1; span.Count == 1 {
			span.First = last
		}
	}
	r.Keep(r.disk, flights, waiting, last)
	synctest.Wait()
}

func (r *stateRig) reconnect(receiveMaximum int) {
	r.mu.Lock()
	r.detach()
	r.mu.Unlock()
	synctest.Wait()
	r.connect(receiveMaximum, false)
	r.dispatcher.running, r.answers = true, nil // the test takes its place
	for _, fl := range r.flights.inOrder() {
		if fl.released {
			r.released(fl.id)
		}
	}
}

func (r *stateRig) released(id uint16) {
	delete(r.held, id)
	r.answers = append(r.answers, wire.Ack{Kind: wire.Pubcomp, ID: id})
}

func (r *stateRig) push(topic string, level int, qos byte) {
	number := len(r.pushed)
	m := &message.Message{
		Topic: topic, Level: level, QoS: qos, State: true,
		Received: epoch.Add(time.Duration(number)), Payload: binary.BigEndian.AppendUint32(nil, uint32(number)),
	}
	r.pushed = append(r.pushed, m)
	r.Push(message.Delivery{Message: m, QoS: qos}, r.now, new(Wakes))
}

// write gives the client the waiting replies, and so many bytes of messages.
func (r *stateRig) write(budget int) {
	r.mu.Lock()
	stream := bytes.NewBuffer(r.dispatcher.replies)
	r.dispatcher.replies = nil
	for _, frame := range r.frames(pace.Allowance{Lower: budget, Top: budget}) {
		stream.Write(frame.Head)
	}
	r.mu.Unlock()
	synctest.Wait()
	for stream.Len() > 0 {
		packet, err := packets.ReadPacket(stream)
		if err != nil {
			panic(err)
		}
		publish, ok := packet.Content.(*packets.Publish)
		if !ok {
			r.released(packet.PacketID())
			continue
		}
		if !r.held[publish.PacketID] {
			r.got = append(r.got, int(binary.BigEndian.Uint32(publish.Payload)))
		}
		switch publish.QoS {
		case 1:
			r.answers = append(r.answers, wire.Ack{Kind: wire.Puback, ID: publish.PacketID})
		case 2:
			r.answers, r.held[publish.PacketID] = append(r.answers, wire.Ack{Kind: wire.Pubrec, ID: publish.PacketID}), true
		}
	}
}

func (r *stateRig) answer(count int) {
	count = min(count, len(r.answers))
	r.mu.Lock()
	for _, ack := range r.answers[:count] {
		r.planner.acked(ack.Kind, ack.ID, wire.Success, r.now)
	}
	r.planner.counts.flush(r.now)
	r.answers = r.answers[count:]
	r.mu.Unlock()
	synctest.Wait()
}

func (r *stateRig) drain() {
	for range 4*len(r.pushed) + 10 {
		r.write(1 << 20)
		r.answer(len(r.answers))
	}
}

func TestStateAgainstAModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			r, window := newStateRig(), rapid.IntRange(1, 8).Draw(t, "window")
			r.reconnect(window)
			push := func(t *rapid.T) {
				topic := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "topic")
				r.push(topic, rapid.IntRange(high, low).Draw(t, "level"), rapid.ByteRange(0, 2).Draw(t, "qos"))
			}
			t.Repeat(map[string]func(*rapid.T){
				"push": push, "push too": push,
				"write":     func(t *rapid.T) { r.write(rapid.IntRange(1, 60).Draw(t, "bytes")) },
				"answer":    func(t *rapid.T) { r.answer(rapid.IntRange(1, 3).Draw(t, "count")) },
				"reconnect": func(*rapid.T) { r.reconnect(window) },
				"restart":   func(*rapid.T) { r.restart(); r.reconnect(window) },
				"prune": func(*rapid.T) {
					if r.marks != nil {
						r.prune(r.marks)
					}
				},
			})
			r.drain()

			newest, missing := map[string]int{}, int64(0)
			for _, number := range r.got {
				topic := r.pushed[number].Topic
				if number < newest[topic] {
					t.Fatalf("%d came after %d on %s: %v", number, newest[topic], topic, r.got)
				}
				newest[topic] = number
			}
			for number, m := range r.pushed {
				if m.QoS > 0 && !slices.Contains(r.got, number) {
					if missing++; number >= newest[m.Topic] {
						t.Fatalf("%d was not overtaken, and is lost: %v", number, r.got)
					}
				}
			}
			if r.superseded() < missing {
				t.Fatalf("%d messages are missing, and %d counted", missing, r.superseded())
			}
			if left := []int{int(r.pool.Used()), len(r.disk.entries), len(r.disk.marks), len(r.held)}; slices.Max(left) > 0 || slices.Min(left) < 0 {
				t.Fatalf("bytes, stored entries, marks and held identifiers at the end: %v", left)
			}
		})
	})
}

func TestStateDropsOnlyWhatIsOvertaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newStateRig()
		r.reconnect(100)
		r.push("valve", medium, 0)
		r.push("other", medium, 1)
		r.push("valve", medium, 2)
		r.push("valve", high, 1)
		r.push("valve", high, 1)
		r.push("valve", medium, 1)
		if r.drain(); !slices.Equal(r.got, []int{3, 4, 1, 5}) || r.superseded() != 2 {
			t.Errorf("got %v with %d superseded, want [3 4 1 5] with 2", r.got, r.superseded())
		}
	})
}

func TestMarksStayFewBehindABacklogThatNeverMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newStateRig()
		r.pool.levels[low].MinShare = 0
		r.push("stuck", low, 1)
		r.push("t0", low, 1)
		r.diskQueues[low].recalls++ // it stays on disk
		r.reconnect(100)
		most := 0
		for i := range 1000 {
			r.push("t"+strconv.Itoa(i), high, 0)
			r.write(1)
			most = max(most, len(r.disk.marks))
			if charged := r.pool.Used(); charged < int64(len(r.disk.marks))*markOverhead {
				t.Fatalf("%d marks are charged %d bytes", len(r.disk.marks), charged)
			}
		}
		if most == 0 || most > 100 || len(r.disk.entries) != 1 || r.superseded() != 1 {
			t.Errorf("up to %d marks, %d on disk and %d superseded; want 1 to 100, 1 and 1", most, len(r.disk.entries), r.superseded())
		}
	})
}

func TestStateWaitsOnlyForAHalfSentPacketOfItsTopic(t *testing.T) {
	for topic, want := range map[string]string{"valve": "CCDA", "other": "CACD"} {
		r := newRig(testPool(1<<30), 100)
		r.connect(100, true)
		r.offer(low, 0, "valve")
		got, alarm := r.labels(1), delivery(topic, high, 0)
		alarm.State = true
		r.Push(alarm, r.now, new(Wakes))
		if got += r.labels(10); got != want {
			t.Errorf("with an alarm on %s the labels are %s, want %s", topic, got, want)
		}
	}
}

func TestOvertakenStateIsNotHandedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &stateRig{rig: &rig{Outbox: testPool(1 << 30).NewOutbox("c"), now: epoch}}
		r.push("valve", low, 1)
		r.push("valve", high, 1)
		r.push("valve", low, 1)
		var lent []byte
		for level := range 3 {
			page, _ := r.Lend(level, r.Mark())
			r.Settle(true)
			for _, d := range page {
				lent = append(lent, d.Payload[3])
			}
		}
		if r.Close(); !bytes.Equal(lent, []byte{1, 2}) || r.pool.Used() != 0 {
			t.Errorf("lent %v and left %d bytes, want [1 2] and 0", lent, r.pool.Used())
		}
	})
}
