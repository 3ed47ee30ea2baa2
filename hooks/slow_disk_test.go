package hooks

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"
	"github.com/rs/zerolog"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/transport"
)

// diskRig is an engine whose commits do not end while stuck is held.
type diskRig struct {
	t      *testing.T
	url    string
	budget *memory.Budget
	ledger *stats.Ledger
	stuck  sync.Mutex
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newDiskRig(t *testing.T, packetMemory int64) *diskRig {
	t.Parallel()
	names := []string{"high", "low"}
	r := &diskRig{t: t, budget: memory.NewBudget(packetMemory), ledger: stats.New(names, zerolog.Nop())}
	disk, contents, err := store.Open(store.Options{
		Folder: t.TempDir(), Levels: names, MaxSize: 1 << 30, MaxSession: 1 << 30, Log: zerolog.Nop(),
		Committed: func(time.Duration) {
			r.stuck.Lock()
			defer r.stuck.Unlock()
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	pool := control.NewPool([]control.Level{{Queue: 1 << 26}, {Queue: 1 << 26}}, 1<<30, 1<<20, r.ledger)
	routes := router.New(router.Limits{Connections: 10, OfflineSessions: 10, Subscriptions: 10, TopicDepth: 10, Retained: 1 << 20}, pool, r.ledger)
	classifier := must(classify.New(classify.Config{
		Levels: []classify.Level{{Name: "high"}, {Name: "low"}}, Rules: []classify.Rule{{Topic: "alarm", Level: "high"}},
	}))
	routes.SetPolicy(router.Policy{Ceiling: classifier.Ceiling})
	routes.Restore(disk, contents, func() {})
	engine := must(New(Options{Router: routes, Connect: routes.Connect, Ledger: r.ledger, MaxPacket: 1 << 20, PacketMemory: r.budget, Log: zerolog.Nop()}))
	engine.SetRules(Rules{Classifier: classifier, Doors: []auth.Door{{Anonymous: true, TakesNames: true}}})
	listener := must(transport.Listen(transport.Options{
		Address: "127.0.0.1:0", ConnectTimeout: time.Minute, Sockets: &transport.Quota{Limit: 10}, Log: zerolog.Nop(),
	}))
	listener.SetGuard(transport.Guard{})
	r.url = fmt.Sprint("tcp://127.0.0.1:", listener.Port())
	ctx, stop := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { listener.Serve(ctx, engine.Serve) })
	t.Cleanup(func() {
		stop()
		serving.Wait()
		routes.Close()
		if err := disk.Close(); err != nil {
			t.Error(err)
		}
		if !r.budget.Fits(0, message.Limit(packetMemory, packetMemory)) {
			t.Error("packet memory is still charged after the connections have ended")
		}
	})
	return r
}

func (r *diskRig) stick() (free func()) {
	r.stuck.Lock()
	free = sync.OnceFunc(r.stuck.Unlock)
	r.t.Cleanup(free)
	return free
}

func (r *diskRig) connect(options mqtttest.Options, qos byte, filters ...string) *mqtttest.Client {
	c := mqtttest.Connect(r.t, r.url, options)
	for _, filter := range filters {
		c.Subscribe(filter, qos)
	}
	return c
}

var stored = mqtttest.Options{ID: "stored", Persistent: true}

func send(c *mqtttest.Client, id int, topic string, qos byte, payload string) {
	c.Send(mqtttest.Packet{FixedHeader: packets.FixedHeader{Type: packets.Publish, Qos: qos}, PacketID: uint16(id), TopicName: topic, Payload: []byte(payload)})
}

func sendBulk(c *mqtttest.Client, count, size int) {
	for id := 1; id <= count; id++ {
		send(c, id, "bulk", 1, fmt.Sprint(id, strings.Repeat(" ", size)))
	}
}

func (r *diskRig) expectTopic(c *mqtttest.Client, want string) mqtttest.Message {
	r.t.Helper()
	m := c.Receive()
	if m.Topic != want || m.Dup {
		r.t.Fatalf("got a message on %q with DUP %v, want a first one on %q", m.Topic, m.Dup, want)
	}
	return m
}

func (r *diskRig) expectBulk(count int) {
	r.t.Helper()
	c := r.connect(stored, 0)
	for id := 1; id <= count; id++ {
		if got := strings.TrimSpace(c.Take().Payload); got != fmt.Sprint(id) {
			r.t.Fatalf("message %d is number %s", id, got)
		}
	}
}

func TestAlarmPassesItsConnectionsBulkWhileTheDiskIsStuck(t *testing.T) {
	for name, bulk := range map[string]struct{ count, size int }{"large": {100, 100_000}, "many": {2*mostPromises + 1000, 0}} {
		t.Run(name, func(t *testing.T) {
			r := newDiskRig(t, 64<<20)
			r.connect(stored, 1, "bulk").Disconnect()
			watcher := r.connect(mqtttest.Options{ID: "watcher", Persistent: true}, 1, "alarm")
			pub := r.connect(mqtttest.Options{Version: mqtttest.V311}, 0)
			free := r.stick()
			sendBulk(pub, bulk.count, bulk.size)
			send(pub, bulk.count+1, "alarm", 1, "")
			r.expectTopic(watcher, "alarm")
			pub.Ping() // so nothing has been acknowledged
			free()
			for id := 1; id <= bulk.count+1; id++ {
				if got := pub.Expect(packets.Puback).PacketID; int(got) != id {
					t.Fatalf("acknowledgement %d is for %d", id, got)
				}
			}
			r.expectBulk(min(bulk.count, 100))
		})
	}
}

func TestReadAheadStopsAtItsBudgetAndOtherAlarmsGetIn(t *testing.T) {
	const packetMemory, count = 4 << 20, 130
	r := newDiskRig(t, packetMemory)
	r.connect(stored, 1, "bulk").Disconnect()
	watcher, pub, other := r.connect(mqtttest.Options{}, 0, "alarm"), r.connect(mqtttest.Options{}, 0), r.connect(mqtttest.Options{}, 0)
	free := r.stick()
	var sending sync.WaitGroup
	sending.Go(func() { sendBulk(pub, count, 100_000) })
	for end := time.Now().Add(mqtttest.Patience); r.budget.Fits(0, packetMemory*2/3); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("what is read ahead is not charged")
		}
	}
	time.Sleep(100 * time.Millisecond)
	if !r.budget.Fits(0, packetMemory*3/7) {
		t.Error("what is read ahead has passed its part of the budget")
	}
	send(other, 0, "alarm", 0, "")
	r.expectTopic(watcher, "alarm")
	free()
	sending.Wait()
	r.expectBulk(count)
}

func TestHeldMessagesOutliveTheirConnection(t *testing.T) {
	r := newDiskRig(t, 64<<20)
	r.connect(stored, 1, "bulk").Disconnect()
	pub := r.connect(mqtttest.Options{}, 0)
	free := r.stick()
	sendBulk(pub, 100, 100_000)
	pub.Ping()
	pub.Close()
	time.Sleep(50 * time.Millisecond)
	free()
	r.expectBulk(100)
}

func TestAlarmsPassASubscribeThatWaitsForTheDisk(t *testing.T) {
	r := newDiskRig(t, 64<<20)
	c, other := r.connect(stored, 1, "alarm", "old"), r.connect(mqtttest.Options{}, 0)
	other.Publish(mqtttest.Message{Topic: "new", Payload: "retained", QoS: 1, Retain: true})
	free := r.stick()
	c.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Subscribe), PacketID: 1, Filters: packets.Subscriptions{{Filter: "new"}}})
	c.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Unsubscribe), PacketID: 2, Filters: packets.Subscriptions{{Filter: "old"}}})
	send(c, 0, "alarm", 0, "")
	r.expectTopic(c, "alarm")
	c.Ping()
	free()
	c.Expect(packets.Suback)
	c.Expect(packets.Unsuback)
	r.expectTopic(c, "new")
}

func TestAlarmsPassQoS2StepsThatWaitForTheDisk(t *testing.T) {
	r := newDiskRig(t, 64<<20)
	c, pub := r.connect(stored, 2, "alarm", "bulk"), r.connect(mqtttest.Options{}, 0)
	pub.Publish(mqtttest.Message{Topic: "bulk", QoS: 2})
	first := r.expectTopic(c, "bulk")
	free := r.stick()
	c.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Pubrec), PacketID: first.ID})
	send(pub, 10, "bulk", 2, "")
	pub.Ping()
	c.Ping() // so neither the PUBREL nor the PUBLISH has come
	send(pub, 11, "alarm", 1, "")
	r.expectTopic(c, "alarm")
	free()
	c.Expect(packets.Pubrel)
	r.expectTopic(c, "bulk")
}

func TestWillDoesNotWaitForItsConnectionsAcknowledgements(t *testing.T) {
	r := newDiskRig(t, 64<<20)
	r.connect(stored, 1, "bulk").Disconnect()
	watcher, pub := r.connect(mqtttest.Options{}, 0, "alarm"), r.connect(mqtttest.Options{Will: &mqtttest.Message{Topic: "alarm"}}, 0)
	r.stick()
	sendBulk(pub, 1, 0)
	pub.Ping()
	pub.Close()
	r.expectTopic(watcher, "alarm")
}
