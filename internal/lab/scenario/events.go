package scenario

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priomq/priomq/internal/cli/bench"
)

// EventKind names work that an alarm between two other clients should not wait for.
type EventKind string

// The kinds of event, and what Event.Count counts in each.
const (
	Rest         EventKind = "rest"            // nothing
	Replay       EventKind = "replay"          // retained messages, which twenty subscribers to "#" get
	FanOut       EventKind = "fanout"          // subscribers of a bulk message
	RetainedBulk EventKind = "fanout-retained" // subscribers of a retained bulk message
	StoredFanOut EventKind = "offline-stored"  // as Offline, while the alarms are stored for an offline session too
	StoredBulk   EventKind = "slowdisk"        // bulk messages for an offline session
	Offline      EventKind = "offline"         // offline sessions that a bulk message is queued for
	OfflineAlarm EventKind = "offline-alarm"   // offline sessions that the alarms themselves are queued for
	Overlap      EventKind = "overlap"         // filters of one client that all match a bulk message
	Storm        EventKind = "storm"           // clients that lose their connections and come back
)

const (
	replayReaders = 20
	// connectingAtOnce bounds the handshakes that are under way.
	connectingAtOnce = 500
	// roundLimit is how long an answer, or the messages of one round, may take to arrive.
	roundLimit = time.Minute
)

// Event repeats one kind of work, round after round with no pause.
type Event struct {
	Dial bench.Dialer `json:"-"`

	Kind     EventKind
	Count    int
	Rounds   int // the most; 0 is no limit
	Duration time.Duration
}

// Run prepares the event, and calls mark before the first round and after the last. No round
// begins once Duration has passed. It returns the mean time of a round.
func (e Event) Run(ctx context.Context, mark func()) (each time.Duration, err error) {
	prepare := map[EventKind]func(*bench.Fleet) (round func() error, err error){
		Rest: e.rest, Replay: e.replay, FanOut: e.fanOut, StoredBulk: e.storedBulk,
		Offline: e.offline, OfflineAlarm: e.offlineAlarm, Overlap: e.overlap, Storm: e.storm,
		RetainedBulk: e.fanOut, StoredFanOut: e.storedFanOut,
	}[e.Kind]
	if prepare == nil {
		return 0, fmt.Errorf("unknown event %q", e.Kind)
	}
	err = bench.Setup{Patience: roundLimit}.WithFleet(ctx, func(f *bench.Fleet) error {
		round, err := prepare(f)
		if err != nil {
			return err
		}
		mark()
		defer mark()
		for began, rounds := time.Now(), 1; ; rounds++ {
			err, took := round(), time.Since(began)
			if each = took / time.Duration(rounds); err != nil || rounds == e.Rounds || took >= e.Duration {
				return err
			}
		}
	})
	return each, err
}

func (e Event) rest(f *bench.Fleet) (func() error, error) {
	return func() error { f.Sleep(e.Duration); return nil }, nil
}

func (e Event) replay(f *bench.Fleet) (func() error, error) {
	const payloadSize = smallPayload + 1 // tells them from the alarms, which "#" matches too
	p, err := f.PublisherOn(numberedTopic(f.Topic, 0), e.Dial, 1, bench.Low, payloadSize)
	if err != nil {
		return nil, err
	}
	p.Packet[0] |= flagRetain
	got := &tally{fleet: f, payloadSize: payloadSize}
	return func() error {
		readers := make([]*bench.Client, replayReaders)
		err := inParallel(len(readers), func(n int) (err error) {
			if readers[n], err = f.Subscriber(e.Dial, "", "#", 0); err == nil {
				got.listen(readers[n])
			}
			return err
		})
		if err != nil {
			return err
		}
		err = got.await(len(readers) * e.Count)
		for _, c := range readers {
			c.HangUp()
		}
		return err
	}, sendNumbered(p, e.Count, e.Count)
}

func (e Event) fanOut(f *bench.Fleet) (func() error, error) {
	got := &tally{fleet: f, payloadSize: smallPayload}
	err := inParallel(e.Count, func(int) error {
		c, err := e.join(f, "", "", f.Topic, 0)
		if err == nil {
			got.listen(c)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return e.bulkRound(f, f.Topic, got, e.Count)
}

func (e Event) storedBulk(f *bench.Fleet) (func() error, error) {
	const payloadSize = 1024
	if err := (Backlog{Dial: e.Dial, Session: "offline"}).enrol(f, f.Topic); err != nil {
		return nil, err
	}
	p, err := f.Publisher(e.Dial, 1, bench.Low, payloadSize)
	return func() error { return sendNumbered(p, e.Count, 0) }, err
}

func (e Event) offline(f *bench.Fleet) (func() error, error) {
	if err := e.leaveSessions(f, f.Topic); err != nil {
		return nil, err
	}
	return e.bulkRound(f, f.Topic, &tally{fleet: f}, 0)
}

func (e Event) storedFanOut(f *bench.Fleet) (func() error, error) {
	if err := (Backlog{Dial: e.Dial, Session: "archive"}).enrol(f, alarmTopic); err != nil {
		return nil, err
	}
	return e.offline(f)
}

func (e Event) offlineAlarm(f *bench.Fleet) (func() error, error) {
	if err := e.leaveSessions(f, alarmTopic); err != nil {
		return nil, err
	}
	return e.rest(f)
}

func (e Event) leaveSessions(f *bench.Fleet, filter string) error {
	return inParallel(e.Count, func(n int) error {
		return Backlog{Dial: e.Dial, Session: fmt.Sprint("offline", n)}.enrol(f, filter)
	})
}

// overlap puts "+" at every choice of a topic's levels. Count is rounded down to a power of two.
func (e Event) overlap(f *bench.Fleet) (func() error, error) {
	filters := []string{f.Topic}
	for 2*len(filters) <= e.Count {
		for i, filter := range filters {
			filters[i], filters = filter+"/a", append(filters, filter+"/+")
		}
	}
	c := &bench.Client{SubscriptionID: 1}
	if err := f.Open(c, e.Dial, ""); err != nil {
		return nil, err
	}
	if err := f.Grant(c, 0, filters...); err != nil {
		return nil, err
	}
	got := &tally{fleet: f, payloadSize: smallPayload}
	got.listen(c)
	return e.bulkRound(f, filters[0], got, 1)
}

// storm resets each connection, so that its will is published. Every other session is persistent.
func (e Event) storm(f *bench.Fleet) (func() error, error) {
	wills := f.Topic + "/lost"
	monitor, err := f.Subscriber(e.Dial, "", wills, 0)
	if err != nil {
		return nil, err
	}
	(&tally{fleet: f}).listen(monitor)
	clients := make([]*bench.Client, e.Count)
	connect := func(n int) (err error) {
		session := ""
		if n%2 == 1 {
			session = fmt.Sprint("device", n)
		}
		clients[n], err = e.join(f, session, wills, numberedTopic(f.Topic, n), 1)
		return err
	}
	return func() error {
		for _, c := range clients {
			if tcp, ok := c.Conn.(*net.TCPConn); ok {
				_ = tcp.SetLinger(0)
			}
			_ = c.Conn.Close()
		}
		return inParallel(e.Count, connect)
	}, inParallel(e.Count, connect)
}

// join returns a subscriber that takes little memory.
func (e Event) join(f *bench.Fleet, session, will, filter string, qos byte) (*bench.Client, error) {
	c := &bench.Client{WillTopic: will}
	c.ShrinkBuffer()
	if err := f.Open(c, e.Dial, session); err != nil {
		return nil, err
	}
	return c, f.Grant(c, qos, filter)
}

// bulkRound sends one message, and waits for its acknowledgement and for so many copies.
func (e Event) bulkRound(f *bench.Fleet, topic string, got *tally, copies int) (func() error, error) {
	p, err := f.PublisherOn(topic, e.Dial, 1, bench.Low, smallPayload)
	if err == nil && e.Kind == RetainedBulk {
		p.Packet[0] |= flagRetain
	}
	return func() error {
		if err := sendNumbered(p, 1, 0); err != nil {
			return err
		}
		return got.await(copies)
	}, err
}

func inParallel(count int, work func(n int) error) error {
	var group errgroup.Group
	group.SetLimit(connectingAtOnce)
	for n := range count {
		group.Go(func() error { return work(n) })
	}
	return group.Wait()
}

// tally counts the messages of one size that reach some clients.
type tally struct {
	fleet       *bench.Fleet
	payloadSize int
	arrived     atomic.Int64
	expected    int64
}

// listen leaves a broken connection to show as messages that do not arrive.
func (t *tally) listen(c *bench.Client) {
	t.fleet.Start(func() error {
		_ = bench.Consumer{Handle: func(payload []byte) {
			if len(payload) == t.payloadSize {
				t.arrived.Add(1)
			}
		}}.Consume(c)
		return nil
	})
}

func (t *tally) await(more int) error {
	t.expected += int64(more)
	t.fleet.Await(roundLimit, func() bool { return t.arrived.Load() >= t.expected })
	if arrived := t.arrived.Load(); arrived < t.expected {
		return fmt.Errorf("only %d of the event's %d messages arrived", arrived, t.expected)
	}
	return nil
}
