package pubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session/state"

	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/transport/dial"
)

var errEnough = errors.New("all the messages that were asked for have come")

// Subscriber is priomq sub.
type Subscriber struct {
	Options
	Filters      []string
	Persistent   bool
	Count        int // 0 is no limit
	Timeout      int // seconds; 0 is no limit
	Verbose      bool
	ShowPriority bool
}

// Check returns the first mistake in the flags.
func (s Subscriber) Check() error {
	for _, filter := range s.Filters {
		if !topic.ValidFilter(filter) {
			return fmt.Errorf("%.80q is not a topic filter; + and # must each fill a whole level, and # must come last", filter)
		}
	}
	switch {
	case len(s.Filters) == 0:
		return errors.New("the topic is missing; give one with -t, or -t '#' for all")
	case s.Count < 0:
		return fmt.Errorf("-C is %d; give a number of messages", s.Count)
	case s.Timeout < 0 || s.Timeout > math.MaxInt32:
		return fmt.Errorf("-W is %d; give a number of seconds", s.Timeout)
	case s.Persistent && s.ID == "":
		return errors.New("-c needs a client id to find the session by; give one with -i")
	}
	return s.check()
}

// Run prints messages until it has Count of them or ctx ends, which are both a success.
func (s Subscriber) Run(ctx context.Context, stdout io.Writer) error {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if s.Timeout > 0 {
		defer time.AfterFunc(time.Duration(s.Timeout)*time.Second, func() { stop(fmt.Errorf("timed out after %d s", s.Timeout)) }).Stop()
	}
	err := s.listen(ctx, &inbox{State: state.NewInMemory(), subscriber: s, out: forTerminal(stdout), running: running, stop: stop})
	if err = cmp.Or(context.Cause(running), err); errors.Is(err, errEnough) || ctx.Err() != nil {
		return nil
	}
	return err
}

func (s Subscriber) listen(ctx context.Context, in *inbox) error {
	// The connection outlives in.running by a moment, for the last acknowledgement to get through.
	connected, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(in.running, func() { time.AfterFunc(closingTime, hangUp) })
	c := &dial.Client{Session: in, Receive: in.receive}
	if err := s.connect(connected, c, s.Persistent, packets.Properties{}); err != nil {
		return err
	}
	defer func() { _ = disconnect(c, closingTime) }() // what was printed stands
	if err := c.Subscribe(c.Alive, byte(s.QoS), s.Filters...); errors.As(err, new(*dial.Refusal)) {
		return err
	} else if err != nil {
		return c.AwaitEnd(closingTime, fmt.Errorf("subscribe: %w", err))
	}
	select {
	case <-in.running.Done():
	case <-c.Alive.Done():
	}
	return context.Cause(c.Alive)
}

// inbox prints messages. It is also paho's session, so as to acknowledge only
// what it has printed: a kept session then gets the rest the next time. paho
// calls receive and Ack in turn, from one goroutine.
type inbox struct {
	*state.State
	subscriber Subscriber
	out        io.Writer
	running    context.Context
	stop       context.CancelCauseFunc

	printed int
	skipped bool
}

func (in *inbox) receive(message *paho.Publish) {
	if in.skipped = in.running.Err() != nil; in.skipped {
		return
	}
	if err := in.subscriber.print(in.out, message); err != nil {
		in.skipped = true
		in.stop(err)
		return
	}
	if in.printed++; message.QoS == 0 {
		in.stopAtCount()
	}
}

func (in *inbox) Ack(message *packets.Publish) error {
	if in.skipped {
		return nil
	}
	defer in.stopAtCount()
	return in.State.Ack(message)
}

func (in *inbox) stopAtCount() {
	if in.printed == in.subscriber.Count {
		in.stop(errEnough)
	}
}
