package pubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/eclipse/paho.golang/paho"

	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/transport/dial"
)

var errInterrupted = errors.New("interrupted before the message was sent")

// Publisher is priomq pub.
type Publisher struct {
	Options
	Topic      string
	Retain     bool
	Priority   string
	Properties Properties

	// One of these gives the payload.
	Message            *string
	File               string
	Lines, Stdin, Null bool
}

// Check returns the first mistake in the flags.
func (p Publisher) Check() error {
	sources := 0
	for _, given := range []bool{p.Message != nil, p.File != "", p.Lines, p.Stdin, p.Null} {
		if given {
			sources++
		}
	}
	switch {
	case p.Topic == "":
		return errors.New("the topic is missing; give one with -t")
	case !topic.ValidName(p.Topic):
		return fmt.Errorf("cannot publish to %.80q; a topic is UTF-8 text without the wildcards + and #", p.Topic)
	case sources != 1:
		return errors.New("give exactly one of -m MESSAGE, -f FILE, -l (lines of standard input), -s (all of it) and -n (empty)")
	}
	return cmp.Or(p.check(), fits("--priority", p.Priority))
}

// Run publishes the messages one by one, and stops at the first refusal.
func (p Publisher) Run(ctx context.Context, stdin io.Reader, stdout io.Writer) error {
	c := &dial.Client{DisconnectProperties: &p.Properties.disconnect}
	if err := p.connect(ctx, c, false, p.Properties.connect); err != nil {
		return err
	}
	if err := p.publishAll(c, stdin, stdout); err != nil {
		_ = disconnect(c, closingTime) // the first error is the one to tell
		if errors.Is(err, context.Canceled) {
			return errInterrupted
		}
		return err
	}
	return disconnect(c, dial.AnswerTimeout)
}

func (p Publisher) publishAll(c *dial.Client, stdin io.Reader, stdout io.Writer) error {
	payloads := p.payloads(c.Alive, stdin)
	for c.Alive.Err() == nil {
		select {
		case <-c.Alive.Done():
		case next, more := <-payloads:
			if !more && c.Alive.Err() == nil {
				return nil
			}
			if next.err != nil {
				return next.err
			}
			if more {
				if err := p.publish(c, next.data, stdout); err != nil {
					return err
				}
			}
		}
	}
	cause := context.Cause(c.Alive)
	if p.Lines && errors.Is(cause, context.Canceled) {
		return nil // the usual end of an endless pipe
	}
	return cause
}

func (p Publisher) publish(c *dial.Client, data []byte, stdout io.Writer) error {
	if c.MaxPacket > 0 && len(data) > c.MaxPacket {
		return fmt.Errorf("the message has %d bytes, and the broker takes packets of at most %d", len(data), c.MaxPacket)
	}
	message := &paho.Publish{Topic: p.Topic, Payload: data, QoS: byte(p.QoS), Retain: p.Retain}
	message.InitProperties(&p.Properties.publish)
	if p.Priority != "" {
		message.Properties.User = append(paho.UserProperties{{Key: p.PriorityKey, Value: p.Priority}}, message.Properties.User...)
	}
	code, err := c.Publish(message, "the message")
	switch {
	case errors.As(err, new(*dial.Refusal)):
		return err
	case err != nil:
		return c.AwaitEnd(closingTime, err)
	case p.JSON:
		return writeJSON(stdout, receipt{Topic: p.Topic, Bytes: len(data), QoS: p.QoS, ReasonCode: code})
	}
	return nil
}
