package machine

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/store"
)

var (
	levels = []string{"high", "low"}
	roomy  = Limits{Total: 1 << 30, Session: 1 << 30}
)

// replica is a machine with its store.
type replica struct {
	*Machine
	t      rapid.TB
	folder string
}

func openReplica(t rapid.TB, folder string) *replica {
	disk, contents, err := store.Open(store.Options{
		Folder: folder, Levels: levels, MaxSize: 1 << 30, MaxSession: 1 << 30, Flush: time.Hour, Log: zerolog.Nop(),
		Halted: func(err error) { t.Errorf("halted: %v", err) },
	})
	if err != nil {
		t.Fatal(err)
	}
	m, err := New(disk, contents, len(levels))
	if err != nil {
		t.Fatal(err)
	}
	return &replica{m, t, folder}
}

func (r *replica) close() {
	if err := r.disk.Close(); err != nil {
		r.t.Fatal(err)
	}
}

// apply goes through the encoding, as the log does.
func (r *replica) apply(index uint64, b *Batch) (wills []string, stale []bool, applied bool) {
	decoded, err := Decode(b.Encode())
	if err != nil {
		r.t.Fatal(err)
	}
	applied = r.Apply(index, decoded, func(place int, o *Outcome) {
		for _, will := range o.Wills {
			wills = append(wills, string(will.Payload))
		}
		if place >= 0 {
			stale = append(stale, o.Stale)
		}
	})
	return wills, stale, applied
}

// queue reads a session's deliveries from the store, by level.
func (r *replica) queue(id string) (all []message.Stored) {
	s := r.sessions[id]
	s.stored.Sync()
	for level := range levels {
		page, _, err := s.stored.Read(level, message.Span{First: 1, Last: r.progress.order, Count: 1 << 30}, 1<<30)
		if err != nil {
			r.t.Fatal(err)
		}
		if got := s.queues[level].count.Load(); got != int64(len(page)) {
			r.t.Fatalf("%s counts %d messages at level %d, and its store has %d", id, got, level, len(page))
		}
		all = append(all, page...)
	}
	return all
}

// dump is all that the machine and its store hold.
func (r *replica) dump() string {
	var b bytes.Buffer
	fmt.Fprintln(&b, r.progress, r.Totals(), r.OfflineSubscriptions())
	for _, id := range slices.Sorted(slices.Values(r.IDs())) {
		resumed := r.Resume(r.sessions[id])
		fmt.Fprintln(&b, id, resumed.User, resumed.Expiry, resumed.Left.UnixNano(), resumed.Will != nil, fmt.Sprint(resumed.Marks), resumed.WillDelay, resumed.Holder,
			resumed.Subscriptions, slices.Sorted(slices.Values(resumed.Unreleased)), fmt.Sprint(resumed.Flights))
		for _, e := range r.queue(id) {
			fmt.Fprintln(&b, " ", e.Order, e.Level, e.QoS, e.Retain, e.Via, e.Topic, string(e.Payload), e.Received.UnixNano())
		}
	}
	return b.String()
}

// model is the sessions as MQTT describes them.
type model struct {
	now      time.Time
	sessions map[string]*modelSession
	down     map[string]bool
	wills    []string
}

type modelSession struct {
	epoch             uint64
	node, tier        string
	worker, ended     bool
	expiry, willDelay uint32
	left              time.Time
	will              *message.Message
	willDenied        bool
	subscriptions     map[string]byte
	unreleased        map[uint16]bool
	queue             [2][]string
	reserved          Reservation
}

func (m *model) publish(msg *message.Message) {
	for _, s := range m.sessions {
		var qos byte
		for filter, granted := range s.subscriptions {
			if topic.Matches(filter, msg.Topic) {
				qos = max(qos, min(granted, msg.QoS))
			}
		}
		if qos > 0 && s.onTier(msg) {
			s.queue[msg.Level] = append(s.queue[msg.Level], fmt.Sprint(string(msg.Payload), "@", qos))
		}
	}
}

func (m *model) sendWill(s *modelSession) {
	if will := s.will; s.willDenied {
		s.will = nil
	} else if will != nil {
		s.will, m.wills = nil, append(m.wills, string(will.Payload))
		m.publish(will)
	}
}

func (m *model) end(id string) {
	s := m.sessions[id]
	s.reserved = Reservation{}
	if delete(m.sessions, id); s.worker && !s.ended && len(s.queue[0])+len(s.queue[1]) > 0 {
		s.ended, s.node, s.expiry, s.subscriptions = true, "", forever, nil
		m.sessions[fmt.Sprint(endedPrefix, s.epoch)] = s
	}
	m.sendWill(s)
}

func (m *model) offlineFor(s *modelSession, seconds uint32) bool {
	return m.now.Sub(s.left) >= time.Duration(seconds)*time.Second
}

func (m *model) age(id string) {
	if s := m.sessions[id]; m.offlineFor(s, s.expiry) {
		m.end(id)
	} else if m.offlineFor(s, s.willDelay) {
		m.sendWill(s)
	}
}

func (m *model) lose(node string, restarted bool) {
	var lost []string
	for _, id := range slices.Sorted(maps.Keys(m.sessions)) {
		if s := m.sessions[id]; s.node == node {
			if s.node, s.left, lost = "", m.now, append(lost, id); !restarted {
				s.reserved = Reservation{}
			}
		}
	}
	for _, id := range lost {
		m.age(id)
	}
	m.down[node] = true
}

// cluster feeds one log to the model and to two replicas. The second restarts, and takes copies of the first.
type cluster struct {
	model
	steady, shaken *replica
	log            []*Batch
	runs, numbers  map[string]uint64
	serial         uint64
	epochs         []uint64 // all that there have been
}

func (c *cluster) commit(t *rapid.T, node string, wantStale bool, command Command) {
	c.numbers[node]++
	b := &Batch{Node: node, Run: c.runs[node], Number: c.numbers[node], Time: c.now, Limits: roomy, Commands: []Command{command}}
	c.log = append(c.log, b)
	wills, stale, applied := c.steady.apply(uint64(len(c.log)), b)
	if !applied || stale[0] != wantStale || !slices.Equal(wills, c.wills) {
		t.Fatalf("%#v: applied %v, stale %v (want %v), wills %v (want %v)", command, applied, stale, wantStale, wills, c.wills)
	}
	c.wills = nil
}

func (c *cluster) message(t *rapid.T) *message.Message {
	c.serial++
	return &message.Message{
		Topic: rapid.SampledFrom([]string{"a", "a/b", "c"}).Draw(t, "topic"), Payload: fmt.Append(nil, c.serial), Received: c.now,
		QoS: byte(rapid.IntRange(1, 2).Draw(t, "qos")), Level: rapid.IntRange(0, 1).Draw(t, "level"),
	}
}

var (
	anyNode    = rapid.SampledFrom([]string{"n1", "n2"})
	anyID      = rapid.SampledFrom([]string{"x", "y", "z"})
	anyFilter  = rapid.SampledFrom([]string{"#", "a/#", "a/+", "c", crew, crew})
	anySeconds = rapid.SampledFrom([]uint32{0, 5, 60, 60})
)

// speaker draws a node and an epoch, and returns the session if that is its connection.
func (c *cluster) speaker(t *rapid.T) (node string, epoch uint64, id string, s *modelSession) {
	id, node = anyID.Draw(t, "id"), anyNode.Draw(t, "node")
	if s = c.sessions[id]; s != nil && s.node != "" && rapid.IntRange(0, 4).Draw(t, "current") > 0 {
		return s.node, s.epoch, id, s
	}
	epoch = rapid.SampledFrom(c.epochs).Draw(t, "epoch")
	for id, s := range c.sessions {
		if s.epoch == epoch && s.node == node {
			return node, epoch, id, s
		}
	}
	return node, epoch, "", nil
}

func (c *cluster) connect(t *rapid.T) {
	c.serial++
	node, id := anyNode.Draw(t, "node"), anyID.Draw(t, "id")
	command := &Connect{Epoch: c.serial, CleanStart: rapid.IntRange(0, 4).Draw(t, "clean") == 0, Tier: node, Header: store.Header{ID: id, Expiry: anySeconds.Draw(t, "expiry")}}
	if rapid.Bool().Draw(t, "will") {
		command.Header.Will, command.Header.WillDelay = c.message(t), anySeconds.Draw(t, "delay")
	}
	s, late := c.sessions[id], rapid.IntRange(0, 5).Draw(t, "late") == 0
	if c.epochs = append(c.epochs, command.Epoch); s != nil && !late {
		command.Seen = s.epoch
	}
	stale := s != nil && late || c.down[node]
	if !stale {
		if s != nil && s.node != "" {
			s.will, s.left = nil, c.now
		}
		if s != nil && (command.CleanStart || c.offlineFor(s, s.expiry)) {
			c.end(id)
		}
		if s = c.sessions[id]; s == nil {
			s = &modelSession{subscriptions: map[string]byte{}, unreleased: map[uint16]bool{}}
		}
		h := command.Header
		s.tier = node
		s.willDenied = false
		c.sessions[id], s.epoch, s.node, s.expiry, s.will, s.willDelay = s, command.Epoch, node, h.Expiry, h.Will, h.WillDelay
	}
	c.commit(t, node, stale, command)
}

func (c *cluster) actions() map[string]func(*rapid.T) {
	subscribe := func(t *rapid.T) {
		node, epoch, _, s := c.speaker(t)
		sub := store.Subscription{Filter: anyFilter.Draw(t, "filter"), QoS: byte(rapid.IntRange(0, 2).Draw(t, "qos")), ID: rapid.Uint32Range(0, 9).Draw(t, "identifier")}
		if s != nil {
			s.subscriptions[sub.Filter], s.worker = sub.QoS, s.worker || sub.Filter == crew && sub.QoS > 0
		}
		c.commit(t, node, s == nil, &Subscribe{epoch, sub})
	}
	publish := func(t *rapid.T) {
		node, epoch, _, s := c.speaker(t)
		command := &Publish{Epoch: epoch, Message: c.message(t)}
		if command.Message.QoS == 2 {
			command.PacketID = rapid.Uint16Range(1, 2).Draw(t, "packet")
		}
		if c.steer(t, command); s != nil && !s.unreleased[command.PacketID] {
			c.publish(command.Message)
			c.deal(command)
			s.unreleased[command.PacketID] = command.PacketID != 0
		}
		c.commit(t, node, s == nil, command)
	}
	return map[string]func(*rapid.T){
		"connect": c.connect, "connect too": c.connect, "subscribe": subscribe, "subscribe too": subscribe, "publish": publish, "publish too": publish,
		"move": c.move, "move too": c.move, "sweep": c.sweep,
		"reserve": c.reserve, "reserve too": c.reserve, "change a reservation": c.changeReservation,
		"leave": func(t *rapid.T) {
			node, epoch, id, s := c.speaker(t)
			command := &Leave{epoch, anySeconds.Draw(t, "expiry"), rapid.Bool().Draw(t, "with will"), rapid.Bool().Draw(t, "keeps key")}
			if s != nil {
				if !command.KeepsKey {
					s.reserved = Reservation{}
				}
				if s.node, s.left, s.expiry = "", c.now, command.Expiry; !command.WithWill {
					s.will = nil
				}
				c.age(id)
			}
			c.commit(t, node, s == nil, command)
		},
		"unsubscribe": func(t *rapid.T) {
			node, epoch, _, s := c.speaker(t)
			filter := anyFilter.Draw(t, "filter")
			if s != nil {
				delete(s.subscriptions, filter)
			}
			c.commit(t, node, s == nil, &Unsubscribe{epoch, filter})
		},
		"release": func(t *rapid.T) {
			node, epoch, _, s := c.speaker(t)
			id := rapid.Uint16Range(1, 2).Draw(t, "packet")
			if s != nil {
				delete(s.unreleased, id)
			}
			c.commit(t, node, s == nil, &Release{epoch, id})
		},
		"deliver": func(t *rapid.T) {
			node, epoch, id, s := c.speaker(t)
			if s == nil || len(s.queue[0])+len(s.queue[1]) == 0 {
				t.Skip("nothing waits")
			}
			next := c.steady.queue(id)[0]
			if c.commit(t, node, false, &Progress{Epoch: epoch, Sent: []Sent{{next.Order, Flight{PacketID: 7}}}}); rapid.Bool().Draw(t, "acknowledged") {
				s.queue[next.Level] = s.queue[next.Level][1:]
				c.commit(t, node, false, &Progress{Epoch: epoch, Removed: []Removed{{next.Order, next.Level, store.EntrySize(next.Message)}}})
			}
		},
		"add": func(t *rapid.T) {
			node, epoch, _, s := c.speaker(t)
			m := c.message(t)
			if s != nil {
				s.queue[m.Level] = append(s.queue[m.Level], fmt.Sprint(string(m.Payload), "@", m.QoS))
			}
			c.commit(t, node, s == nil, &Add{epoch, c.steady.progress.order + 1, message.Delivery{Message: m, QoS: m.QoS, Retain: true}})
		},
		"time passes": func(t *rapid.T) {
			c.now = c.now.Add(rapid.SampledFrom([]time.Duration{time.Second, 5 * time.Second, time.Minute}).Draw(t, "pause"))
			due := c.steady.Due(c.now, 100)
			for _, id := range slices.Sorted(maps.Keys(c.sessions)) {
				s := c.sessions[id]
				isDue := s.node == "" && (c.offlineFor(s, s.expiry) || s.will != nil && c.offlineFor(s, s.willDelay))
				if isDue != slices.Contains(due, s.epoch) {
					t.Fatalf("%s: due is %v", id, !isDue)
				}
				if isDue {
					c.age(id)
					c.commit(t, "n1", false, &Expire{s.epoch})
				}
			}
		},
		"node": func(t *rapid.T) {
			switch node := anyNode.Draw(t, "node"); rapid.IntRange(0, 3).Draw(t, "event") {
			case 0:
				c.lose(node, false)
				c.commit(t, "n1", false, &Down{Node: node, Run: c.runs[node]})
			case 1:
				c.lose(node, true)
				c.runs[node], c.numbers[node] = c.runs[node]+1, 0
				fallthrough
			default:
				delete(c.down, node)
				c.commit(t, node, false, &Up{})
			}
		},
		"retry": func(t *rapid.T) {
			again := rapid.SampledFrom(c.log).Draw(t, "batch")
			if again.Run != c.runs[again.Node] {
				t.Skip("only a running node retries")
			}
			c.log = append(c.log, again)
			if _, _, applied := c.steady.apply(uint64(len(c.log)), again); applied {
				t.Fatal("a batch was applied twice")
			}
		},
		"import":                    c.importSession,
		"revise":                    c.revise,
		"record":                    c.record,
		"the other node catches up": c.shake,
		"":                          c.check,
	}
}

// shake applies the whole log again, as after a restart. The replica must skip what it has.
func (c *cluster) shake(t *rapid.T) {
	switch rapid.IntRange(0, 2).Draw(t, "how") {
	case 0:
		c.shaken.close()
		c.shaken = openReplica(t, c.shaken.folder)
	case 1:
		var snapshot bytes.Buffer
		c.shaken.close()
		if err := os.MkdirAll(c.shaken.folder, 0o700); err != nil {
			t.Fatal(err)
		}
		if err := c.steady.disk.Export(&snapshot); err != nil {
			t.Fatal(err)
		}
		if err := store.Import(c.shaken.folder, &snapshot); err != nil {
			t.Fatal(err)
		}
		c.shaken = openReplica(t, c.shaken.folder)
	}
	for i, b := range c.log {
		c.shaken.apply(uint64(i+1), b)
	}
	if got, want := c.shaken.dump(), c.steady.dump(); got != want {
		t.Fatalf("the nodes differ:\n%s\n%s", got, want)
	}
	c.checkReservations(t, c.shaken)
}

func (c *cluster) check(t *rapid.T) {
	c.checkReservations(t, c.steady)
	if got, want := slices.Sorted(slices.Values(c.steady.IDs())), slices.Sorted(maps.Keys(c.sessions)); !slices.Equal(got, want) {
		t.Fatalf("sessions %v, want %v", got, want)
	}
	offline := 0
	for id, s := range c.sessions {
		d := c.steady.Describe(id)
		if s.node == "" {
			offline += len(d.Subscriptions)
		}
		if d.Epoch != s.epoch || d.Node != s.node || !slices.Equal(d.Queued, []int{len(s.queue[0]), len(s.queue[1])}) {
			t.Fatalf("%s is %+v, want %+v", id, d, s)
		}
	}
	if got := c.steady.OfflineSubscriptions(); got != offline {
		t.Fatalf("%d offline subscriptions, want %d", got, offline)
	}
}

func (c *cluster) checkQueues(t *rapid.T) {
	for id, s := range c.sessions {
		var got []string
		for _, e := range c.steady.queue(id) {
			got = append(got, fmt.Sprint(string(e.Payload), "@", e.QoS))
		}
		if want := slices.Concat(s.queue[0], s.queue[1]); !slices.Equal(got, want) {
			t.Fatalf("%s has %v, want %v", id, got, want)
		}
	}
}

func TestTheSameLogGivesTheModelsStateOnEveryNode(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		c := &cluster{
			model:  model{now: time.Unix(1e9, 0), sessions: map[string]*modelSession{}, down: map[string]bool{}},
			steady: openReplica(rt, t.TempDir()), shaken: openReplica(rt, t.TempDir()),
			runs: map[string]uint64{"n1": 1, "n2": 1}, numbers: map[string]uint64{}, epochs: []uint64{1 << 40},
		}
		defer func() { c.steady.close(); c.shaken.close() }()
		c.commit(rt, "n1", false, &Up{})
		c.commit(rt, "n2", false, &Up{})
		rt.Repeat(c.actions())
		c.checkQueues(rt)
		c.shake(rt)
	})
}

func TestLimitsLeaveRoomForTheTopLevel(t *testing.T) {
	r := openReplica(t, t.TempDir())
	defer r.close()
	b := &Batch{Node: "a", Run: 1, Number: 1, Limits: Limits{Total: 1 << 20, Session: 4000}, Commands: []Command{
		&Connect{Epoch: 1, Header: store.Header{ID: "x", Expiry: 60}}, &Subscribe{1, store.Subscription{Filter: "#", QoS: 1}},
	}}
	publish := func(level int, denied ...string) Command {
		return &Publish{Message: &message.Message{Topic: "t", QoS: 1, Level: level, Payload: make([]byte, 935)}, Denied: denied}
	}
	b.Commands = append(b.Commands, publish(1, "x"), publish(1), publish(1), publish(1), publish(1), publish(0), publish(0))
	var got []string
	r.Apply(1, b, func(place int, o *Outcome) {
		if place >= 2 {
			got = append(got, fmt.Sprint(o.Accepted, "/", o.Offered, "-", len(o.Drops)))
		}
	})
	if want := []string{"0/0-0", "1/1-0", "1/1-0", "1/1-0", "0/1-1", "1/1-0", "0/1-1"}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestStateWillIsNewerThanAMessageFromAFasterClock(t *testing.T) {
	r, now := openReplica(t, t.TempDir()), time.Unix(1e9, 0)
	defer r.close()
	b := &Batch{Node: "a", Run: 1, Number: 1, Time: now, NewestState: now.Add(time.Second).UnixNano()}
	for _, state := range []bool{true, false} {
		b.Commands = append(b.Commands, &Connect{Epoch: 1, Header: store.Header{ID: "x", Will: &message.Message{Topic: "t", State: state}}}, &Leave{Epoch: 1, WithWill: true})
	}
	var got []time.Duration
	r.Apply(1, b, func(_ int, o *Outcome) {
		for _, will := range o.Wills {
			got = append(got, will.Received.Sub(now))
		}
	})
	if want := []time.Duration{time.Second + 1, 0}; !slices.Equal(got, want) {
		t.Fatalf("the wills arrived after %v, want %v", got, want)
	}
}

func TestEveryFieldOfEveryCommandIsEncoded(t *testing.T) {
	m := &message.Message{
		Topic: "t", Properties: []byte{1}, Payload: []byte{2}, Sender: "s", Received: time.Unix(3, 4), Level: 1, Expiry: 5,
		Expires: true, QoS: 2, Retain: true, Latest: true, Lossless: true, State: true,
	}
	b := &Batch{Node: "n", Run: 1, Number: 2, Time: time.Unix(6, 7), NewestState: 10, Limits: Limits{8, 9}, Commands: []Command{
		&Up{}, &Down{"d", 1, true}, &Connect{1, 2, true, store.Header{ID: "i", User: "u", Grant: "g", Expiry: 3, Will: m, WillDelay: 4}, "t"},
		&Move{1, 2, 3, 4, message.Delivery{Message: m, QoS: 1}, Job{"s", "m", "n", 5}},
		&Leave{1, 2, true, true}, &Expire{1}, &Delete{1}, &Check{1}, &Unsubscribe{1, "f"}, &Release{1, 2},
		&Reserve{"k", "s", "m", "r", 1}, &Renew{"k", "m", 1}, &Free{"k", []string{"s"}, []string{"m"}}, &Forfeit{1},
		&Progress{1, []Sent{{2, Flight{3, true}}}, []Removed{{2, 3, 4}}},
		&Subscribe{1, store.Subscription{Filter: "f", QoS: 2, NoLocal: true, RetainAsPublished: true, ID: 3}},
		&Publish{Epoch: 1, PacketID: 2, Message: m, Express: 3, Awaited: true, Answerable: true, Denied: []string{"a", "b"}, Jobs: []Job{{"s", "m", "n", 5}}, OnlyJobs: true},
		&Add{1, 2, message.Delivery{Message: m, QoS: 1, Retain: true, Via: &message.Via{IDs: []uint32{3}, Share: "s"}}},
	}}
	b.Commands = append(b.Commands, importCommands(m)...)
	if len(b.Commands) != len(kinds) {
		t.Fatal("a kind of command is missing here")
	}
	entry := b.Encode()
	if got, err := Decode(entry); err != nil || !reflect.DeepEqual(got, b) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for end := range entry {
		if _, err := Decode(entry[:end]); err == nil {
			t.Fatalf("the first %d bytes pass for a batch", end)
		}
	}
}
