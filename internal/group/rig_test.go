package group

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store/enqueue"
	"github.com/priomq/priomq/internal/transport/link"
)

const (
	crew        = "$share/crew/#"
	reservation = 10 * time.Second
)

const (
	high = iota
	medium
	low
)

// rig is one group on fake time, with real outboxes. It stands in for the router.
type rig struct {
	t interface {
		Helper()
		Fatalf(string, ...any)
	}
	table *Table
	index sync.RWMutex
	batch enqueue.Batch
	jobs  Balancer
}

func (r *rig) run(test func(*rig)) {
	ledger := stats.New([]string{"high", "medium", "low"}, zerolog.Nop())
	pool := control.NewPool(slices.Repeat([]control.Level{{Queue: 1 << 20}}, len(ledger.Levels)), 1<<30, 0, ledger)
	r.table = NewTable(Options{Reservation: reservation, Pool: pool, Ledger: ledger, ReadLock: r.index.RLocker})
	defer r.table.Close()
	r.jobs = r.table.NewBalancer(&r.batch, r.index.RLocker())
	test(r)
}

func example(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) { (&rig{t: t}).run(test) })
}

// wait lets time pass, and the dispatchers and timers do all that is due.
func (r *rig) wait(d time.Duration) {
	r.batch.Wakes.Flush()
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) settle() { r.wait(10 * time.Millisecond) }

// job is named by its topic, and has properties such as "where=cpu<1".
func job(name string, level int, properties ...string) *message.Message {
	m := &message.Message{Topic: name, Level: level, QoS: 1, Received: time.Now()}
	for _, property := range properties {
		key, value, _ := strings.Cut(property, "=")
		m.Properties = wire.AppendUserProperty(m.Properties, key, value)
	}
	return m
}

// publish deals jobs to the group, one by one. The group must exist.
func (r *rig) publish(jobs ...*message.Message) {
	for _, m := range jobs {
		m.Received = time.Now()
		r.must(r.jobs.Steer(m))
		g := r.table.groups[crew]
		r.jobs.Reserve([]*Group{g}, m)
		r.index.RLock()
		r.jobs.Deal(g, m)
		r.index.RUnlock()
		if release := r.jobs.BeginRelease(); release != nil {
			r.must(release())
		}
		r.jobs.Finish()
		r.settle()
	}
}

func (r *rig) must(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatalf("%v", err)
	}
}

func (r *rig) expect(got []string, want string) {
	if r.t.Helper(); strings.Join(got, " ") != want {
		r.t.Fatalf("got %v, want [%s]", got, want)
	}
}

// drops returns the level and the reason of each drop so far.
func (r *rig) drops() (all []string) {
	for i := range r.table.Ledger.Levels {
		level := &r.table.Ledger.Levels[i]
		for reason := range level.Dropped {
			all = append(all, slices.Repeat([]string{level.Name + ":" + stats.Reason(reason).String()}, int(level.Dropped[reason].Load()))...)
		}
	}
	return all
}

// sink is a link that takes all bytes at once.
type sink struct{}

func (sink) Traits() link.Traits                 { return link.Traits{} }
func (sink) Path() (link.Path, bool)             { return link.Path{}, false }
func (sink) Send([]link.Frame, int) (int, error) { return 0, nil }

// conn is an outbox, and the dispatcher that it has while it is online.
type conn struct {
	enqueue.Queue
	dispatcher *control.Dispatcher
}

func (r *rig) newConn(id string) *conn {
	return &conn{Queue: enqueue.Queue{Outbox: r.table.Pool.NewOutbox(id)}}
}

func (c *conn) attach(slots int) {
	c.dispatcher = c.Attach(sink{}, wire.Peer{Version: wire.V5, ReceiveMaximum: slots}, nil, nil, nil)
}

func (c *conn) detach() {
	<-c.dispatcher.Stop(nil)
	c.dispatcher = nil
}

// ack acknowledges what is in flight, and calls a function before more is sent.
func (c *conn) ack(then func()) []message.Stored {
	flights := c.Flights()
	c.dispatcher.Pause()
	defer c.dispatcher.Resume()
	for _, f := range flights {
		c.dispatcher.Acked([]wire.Ack{{Kind: wire.Puback, ID: f.ID}}, time.Now())
	}
	then()
	return flights
}

// names writes a job for a member of another node as "job>member".
func names(flights []message.Stored) (all []string) {
	for _, f := range flights {
		all = append(all, strings.TrimSuffix(f.Topic+">"+f.Via.Member, ">"))
	}
	return all
}

// terms is a subscription at QoS 1 that may read all but one topic.
type terms struct{ denied string }

func (s *terms) Wants(m *message.Message) bool { return m.Topic != s.denied }

func (*terms) Delivery(m *message.Message) message.Delivery {
	return message.Delivery{Message: m, QoS: m.QoS, Via: &message.Via{Share: crew}}
}

func (r *rig) subscribe(w *Worker, s *terms) *Membership {
	r.index.Lock()
	defer r.index.Unlock()
	return r.table.Join(w, crew, 1, s)
}

// client is a member on this node, which takes one job at a time.
type client struct {
	*conn
	terms
	rig        *rig
	worker     *Worker
	membership *Membership // nil once it has left
}

// member connects a new one, which reports numbers such as "cpu=0.5".
func (r *rig) member(id string, numbers ...string) *client {
	c := &client{conn: r.newConn(id), rig: r}
	c.worker = NewWorker(id, "", c.Queue)
	c.connect()
	for _, number := range numbers {
		r.must(c.report(number))
	}
	c.join()
	return c
}

func (c *client) takeJobs() { c.rig.jobs.TakeJobs(c.worker) }

func (c *client) connect() {
	c.worker.SetConnected(true)
	c.attach(1)
	c.takeJobs()
	c.rig.settle()
}

func (c *client) disconnect() {
	c.detach()
	c.worker.SetConnected(false)
	c.rig.jobs.Disconnected(c.worker)
	c.rig.settle()
}

func (c *client) join() {
	c.membership = c.rig.subscribe(c.worker, &c.terms)
	c.takeJobs()
	c.rig.settle()
}

func (c *client) leave() (left *Membership) {
	c.rig.index.Lock()
	defer c.rig.index.Unlock()
	left, c.membership = c.membership, nil
	c.rig.table.Leave(left)
	return left
}

func (c *client) unsubscribe() {
	c.rig.jobs.Unsubscribed(c.leave())
	c.rig.settle()
}

// end ends the session.
func (c *client) end() {
	if c.dispatcher != nil {
		c.disconnect()
	}
	if c.membership != nil {
		c.leave()
	}
	c.rig.jobs.CloseQueue(c.worker.id, c.Queue)
	c.rig.settle()
}

func (c *client) report(number string) error {
	name, value, _ := strings.Cut(number, "=")
	return c.rig.jobs.Report(c.worker, name, &message.Message{Payload: []byte(value), Received: time.Now()})
}

func (c *client) inHand() []string { return names(c.Flights()) }

// finish acknowledges the job in hand, if there is one, and returns it.
func (c *client) finish() []string {
	defer c.rig.settle()
	return names(c.ack(c.takeJobs))
}

// finishAll works until no job comes, and returns the jobs in order.
func (c *client) finishAll() (all []string) {
	for next := c.finish(); len(next) > 0 && len(all) < 1000; next = c.finish() {
		all = append(all, next...)
	}
	return all
}
