// Package bench puts load on any MQTT 5 broker and measures what comes out.
//
// A scenario is a struct with a Run method, and reaches its broker through Dialers.
// Publishers and subscribers live in one process, so that delays need only one clock.
// Fleet, Publisher, Consumer, Ledger and ClosedLoop are the parts that scenarios are made
// of, here and in internal/lab/scenario.
package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const handshakeTimeout = 15 * time.Second

var errFinished = errors.New("the run is over")

// ErrNoConnack marks a connection that was opened, but on which no broker answered.
var ErrNoConnack = errors.New("no CONNACK")

// Dialer opens a stream that carries MQTT packets to the broker.
type Dialer func(ctx context.Context) (net.Conn, error)

// Setup fits a scenario to a broker and to whoever watches it. Every field is optional.
type Setup struct {
	User, Password string
	TopicPrefix    string              // "bench" if empty
	PriorityKey    string              // the label's User Property; "priority" if empty
	Patience       time.Duration       // for a CONNACK or a SUBACK; 15 s if 0
	Progress       func(status string) // called a few times a second, and never after the run
}

// Fleet owns the clients and goroutines of one run. The first failure closes
// every connection, which ends every wait.
type Fleet struct {
	Ctx     context.Context
	Cancel  context.CancelCauseFunc
	running sync.WaitGroup
	setup   Setup
	name    string // random, so that runs on one broker do not meet
	Topic   string
	key     string
	clients atomic.Int64
}

// WithFleet runs a scenario, stops all that it started, and returns the first failure.
func (s Setup) WithFleet(ctx context.Context, scenario func(*Fleet) error) error {
	f := &Fleet{setup: s, name: rand.Text()[:4], key: cmp.Or(s.PriorityKey, "priority")}
	f.Topic = cmp.Or(s.TopicPrefix, "bench") + "/" + f.name
	f.Ctx, f.Cancel = context.WithCancelCause(ctx)
	if err := scenario(f); err != nil {
		f.Cancel(err)
	}
	f.Cancel(errFinished)
	f.running.Wait()
	if err := context.Cause(f.Ctx); !errors.Is(err, errFinished) {
		return err
	}
	return nil
}

// Start runs work in the background. Its error ends the run.
func (f *Fleet) Start(work func() error) {
	f.running.Go(func() {
		if err := work(); err != nil {
			f.Cancel(err)
		}
	})
}

// watch reports the run's status until it ends.
func (f *Fleet) watch(status func() string) {
	const interval = 200 * time.Millisecond
	if f.setup.Progress == nil {
		return
	}
	f.running.Go(func() {
		for f.Sleep(interval) {
			f.setup.Progress(status())
		}
	})
}

// clock tells how much of a period has passed.
func clock(start time.Time, period time.Duration) string {
	if passed := time.Since(start); passed < period {
		return fmt.Sprintf("%v of %v", passed.Truncate(time.Second), period)
	}
	return "finishing"
}

// Sleep reports false if the run ended first.
func (f *Fleet) Sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-f.Ctx.Done():
		return false
	}
}

// Await returns when the condition holds, the limit has passed or the run has ended.
func (f *Fleet) Await(limit time.Duration, condition func() bool) {
	const pollInterval = 10 * time.Millisecond
	deadline := time.Now().Add(limit)
	for !condition() && time.Now().Before(deadline) {
		if !f.Sleep(pollInterval) {
			return
		}
	}
}

// LimitHandshake fails the run unless the returned function is called in time.
func (f *Fleet) LimitHandshake() (done func() bool) {
	patience := cmp.Or(f.setup.Patience, handshakeTimeout)
	return time.AfterFunc(patience, func() {
		f.Cancel(fmt.Errorf("the broker did not answer within %v", patience))
	}).Stop
}

// Connect opens a clean session, or the persistent one with the given id.
func (f *Fleet) Connect(dial Dialer, session string) (*Client, error) {
	c := new(Client)
	return c, f.Open(c, dial, session)
}

// Open may run on many goroutines at once.
func (f *Fleet) Open(c *Client, dial Dialer, session string) (err error) {
	defer f.LimitHandshake()()
	if c.Conn, err = dial(f.Ctx); err != nil {
		return err
	}
	f.running.Add(1)
	context.AfterFunc(f.Ctx, func() {
		defer f.running.Done()
		c.HangUp()
	})
	id := cmp.Or(session, fmt.Sprintf("bench-%s-%d", f.name, f.clients.Add(1)))
	connack, err := c.request(c.encodeConnect(id, session != "", f.setup.User, f.setup.Password), headerConnack)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoConnack, err)
	}
	if c.terms, err = parseConnack(connack); err == nil && c.keepAlive > 0 {
		f.running.Go(func() { f.keepAlive(c) })
	}
	return err
}

// keepAlive leaves a broken connection for its reader to report.
func (f *Fleet) keepAlive(c *Client) {
	for f.Sleep(c.keepAlive / 2) {
		if c.ping() != nil {
			return
		}
	}
}

// CheckQoS refuses a QoS above 2.
func CheckQoS(qos byte) error {
	if qos > 2 {
		return fmt.Errorf("QoS must be 0, 1 or 2, not %d", qos)
	}
	return nil
}
