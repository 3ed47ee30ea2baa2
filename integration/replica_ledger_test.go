package integration

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// ledger runs persistent clients that connect to any node, and compares what was acknowledged with what came.
type ledger struct {
	t        *testing.T
	network  mqtttest.Network
	urls     []string
	sources  []*roamingSource
	sinks    []*roamingSink
	draining atomic.Bool // the sources only finish what they have begun
	over     atomic.Bool
}

func newLedger(t *testing.T, network mqtttest.Network) *ledger {
	return &ledger{t: t, network: network}
}

// visit is one connection. Whatever goes wrong with it ends its goroutine, and fails no test.
type visit struct{ testing.TB }

func (visit) Fatal(...any)          { runtime.Goexit() }
func (visit) Fatalf(string, ...any) { runtime.Goexit() }
func (visit) Cleanup(func())        {}

// impatient gives up on a silent node sooner than a test's client does.
type impatient struct {
	net.Conn
	patience time.Duration
}

func (c impatient) SetReadDeadline(time.Time) error {
	return c.Conn.SetReadDeadline(time.Now().Add(c.patience))
}

// roam connects again and again, each time for a few packets or many, and ends without a DISCONNECT.
func (l *ledger) roam(random *rand.Rand, hello func() options, work func(c *mqtttest.Client, packets int)) {
	for !l.over.Load() {
		var conn net.Conn
		o, patience := hello(), []time.Duration{time.Second, time.Second, 8 * time.Second}[random.IntN(3)]
		o.Network = func(ctx context.Context, address string) (_ net.Conn, err error) {
			conn, err = l.network(ctx, address)
			return impatient{conn, patience}, err
		}
		var done sync.WaitGroup
		done.Go(func() {
			c := mqtttest.Connect(visit{l.t}, l.urls[random.IntN(len(l.urls))], o)
			if !c.Connack.SessionPresent {
				l.t.Errorf("the session of %s is gone", o.ID)
			}
			work(c, 1<<(2+random.IntN(12)))
		})
		if done.Wait(); conn != nil {
			_ = conn.Close()
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// roamingSource publishes numbers, each with that of the connection on which it was first sent.
type roamingSource struct {
	source
	connection int
	firstSent  []int // the connection, by number
	rebuffed   bool  // it has had a refusal on this visit

	mu             sync.Mutex
	acked, refused []int
	finished       bool
}

func (s *roamingSource) hello() options {
	s.connection++
	o := options{ID: s.topic, Persistent: true}
	if s.qos == 2 {
		o.Will = &message{Topic: s.topic, Payload: fmt.Sprint(-1, s.connection), QoS: 2}
	}
	return o
}

func (s *roamingSource) send(c *mqtttest.Client, e *exchange, dup bool) {
	if e.released {
		sendAck(c, packets.Pubrel, e.id())
		return
	}
	m := message{Topic: s.topic, Payload: fmt.Sprint(e.number, s.firstSent[e.number], " "), QoS: s.qos, Dup: dup}
	c.Send(publishPacket(e.id(), sized(24+e.number%7*50, m)))
}

func (s *roamingSource) run(l *ledger, c *mqtttest.Client, budget int) {
	for _, e := range s.unfinished {
		s.send(c, e, true)
	}
	for ; budget > 0 && !l.over.Load(); budget-- {
		if len(s.unfinished) == 0 && l.draining.Load() {
			s.note(func() { s.finished = true })
			time.Sleep(50 * time.Millisecond)
			continue
		}
		// A refusal ends the visit, once the other answers are in.
		for len(s.unfinished) < 8 && !l.draining.Load() && !s.rebuffed {
			time.Sleep(2 * time.Millisecond)
			e := &exchange{number: s.count}
			s.count, s.unfinished, s.firstSent = s.count+1, append(s.unfinished, e), append(s.firstSent, s.connection)
			s.send(c, e, false)
		}
		if len(s.unfinished) == 0 {
			s.rebuffed = false
			return
		}
		if !s.answered(l.t, c, c.Next()) {
			return
		}
	}
}

func (s *roamingSource) answered(t *testing.T, c *mqtttest.Client, pk packets.Packet) bool {
	kind := pk.FixedHeader.Type
	if kind == packets.Disconnect {
		return false
	}
	i := slices.IndexFunc(s.unfinished, func(e *exchange) bool { return e.released == (kind == packets.Pubcomp) })
	if i < 0 || s.unfinished[i].id() != pk.PacketID {
		t.Errorf("%s got %s for packet %d, out of turn", s.topic, packets.PacketNames[kind], pk.PacketID)
		return false
	}
	e := s.unfinished[i]
	switch {
	case kind == packets.Pubcomp:
	case pk.ReasonCode >= packets.ErrUnspecifiedError.Code:
		s.note(func() { s.refused, s.rebuffed = append(s.refused, e.number), true })
	default:
		if s.note(func() { s.acked = append(s.acked, e.number) }); kind == packets.Pubrec {
			e.released = true
			s.send(c, e, false)
			return true
		}
	}
	s.unfinished = slices.Delete(s.unfinished, i, i+1)
	return true
}

func (s *roamingSource) note(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// arrival is a message as a sink got it. A will has the number -1.
type arrival struct{ number, connection int }

type roamingSink struct {
	id         string
	unreleased map[uint16]bool

	mu   sync.Mutex
	came map[string][]arrival // by topic
}

func (s *roamingSink) run(l *ledger, c *mqtttest.Client, budget int) {
	for ; budget > 0 && !l.over.Load(); budget-- {
		switch pk := c.Next(); {
		case pk.FixedHeader.Type == packets.Disconnect:
			return
		case pk.FixedHeader.Type == packets.Pubrel:
			delete(s.unreleased, pk.PacketID)
			sendAck(c, packets.Pubcomp, pk.PacketID)
		case pk.FixedHeader.Qos == 1:
			s.take(l.t, pk)
			sendAck(c, packets.Puback, pk.PacketID)
		case !s.unreleased[pk.PacketID]:
			s.take(l.t, pk)
			s.unreleased[pk.PacketID] = true
			fallthrough
		default:
			sendAck(c, packets.Pubrec, pk.PacketID)
		}
	}
}

func (s *roamingSink) take(t *testing.T, pk packets.Packet) {
	var a arrival
	if _, err := fmt.Sscan(string(pk.Payload), &a.number, &a.connection); err != nil {
		t.Errorf("%s got %.20q: %v", s.id, pk.Payload, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.came[pk.TopicName] = append(s.came[pk.TopicName], a)
}

func (l *ledger) start(clients *sync.WaitGroup, seed uint64) {
	random := func() *rand.Rand { return rand.New(rand.NewPCG(seed, uint64(len(l.sources)+len(l.sinks)))) }
	for _, id := range []string{"one", "other"} {
		s := &roamingSink{id: id, unreleased: map[uint16]bool{}, came: map[string][]arrival{}}
		c := mqtttest.Connect(l.t, l.urls[0], options{ID: id, Persistent: true, Network: l.network})
		c.Subscribe("#", 2)
		c.Disconnect()
		l.sinks = append(l.sinks, s)
		r := random()
		clients.Go(func() {
			l.roam(r, func() options { return options{ID: id, Persistent: true} }, func(c *mqtttest.Client, n int) { s.run(l, c, 8*n) })
		})
	}
	for _, plain := range []source{{topic: "high/1", qos: 1}, {topic: "high/2", qos: 2}, {topic: "low/1", qos: 1}, {topic: "low/2", qos: 2}} {
		s := &roamingSource{source: plain}
		mqtttest.Connect(l.t, l.urls[0], options{ID: s.topic, Persistent: true, Network: l.network}).Disconnect()
		l.sources = append(l.sources, s)
		r := random()
		clients.Go(func() { l.roam(r, s.hello, func(c *mqtttest.Client, n int) { s.run(l, c, n) }) })
	}
}

// awaitProgress waits until each source has had another message acknowledged.
func (l *ledger) awaitProgress() {
	for _, s := range l.sources {
		acked := func() (n int) {
			s.note(func() { n = len(s.acked) })
			return n
		}
		before := acked()
		eventually(l.t, s.topic+" is acknowledged again", func() bool { return acked() > before })
	}
}

// finish waits for the last messages, and audits all.
func (l *ledger) finish() {
	l.draining.Store(true)
	for _, from := range l.sources {
		eventually(l.t, from.topic+" has finished", func() (finished bool) {
			from.note(func() { finished = from.finished })
			return finished
		})
		for _, to := range l.sinks {
			came := func() []arrival {
				to.mu.Lock()
				defer to.mu.Unlock()
				return slices.Clone(to.came[from.topic])
			}
			last := slices.Max(from.acked)
			eventually(l.t, to.id+" has the last of "+from.topic, func() bool {
				return slices.ContainsFunc(came(), func(a arrival) bool { return a.number == last })
			})
			l.audit(from, to.id, came())
		}
	}
}

func (l *ledger) audit(from *roamingSource, sink string, came []arrival) {
	times, wills, latest := map[int]int{}, map[int]int{}, 0
	var order, faults []int
	report := func(what string) {
		if len(faults) > 0 {
			l.t.Errorf("%s to %s: %d %s, first %v", from.topic, sink, len(faults), what, faults[:min(len(faults), 10)])
		}
		faults = nil
	}
	acked := slices.Sorted(slices.Values(from.acked))
	for _, a := range came {
		if a.number < 0 {
			if wills[a.connection]++; wills[a.connection] > 1 || a.connection < latest {
				faults = append(faults, a.connection)
			}
			continue
		}
		latest = max(latest, a.connection)
		if _, owed := slices.BinarySearch(acked, a.number); owed && times[a.number] == 0 {
			order = append(order, a.number)
		}
		times[a.number]++
	}
	report("wills that came twice, or after their client was back")
	for i := 1; i < len(order); i++ {
		if order[i] < order[i-1] {
			faults = append(faults, order[i])
		}
	}
	report("out of order")
	faults = slices.DeleteFunc(slices.Clone(acked), func(n int) bool { return times[n] > 0 })
	report("lost")
	if from.qos == 2 {
		faults = slices.DeleteFunc(slices.Clone(acked), func(n int) bool { return times[n] < 2 })
		report("doubled")
		faults = slices.DeleteFunc(slices.Clone(from.refused), func(n int) bool { return times[n] == 0 })
		report("delivered although refused")
	}
	l.t.Logf("%s to %s: %d acknowledged, %d refused, %d came, %d wills", from.topic, sink, len(acked), len(from.refused), len(came), len(wills))
}
