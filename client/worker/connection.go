package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session/state"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/transport/dial"
)

const closingTime = 5 * time.Second

// connection is one MQTT connection with a clean session. It is never reused,
// so a late acknowledgement cannot hit a newer job that has the same packet id.
type connection struct {
	dial.Client
	session *state.State
}

// silentSession keeps paho from acknowledging. Its manual mode would not do:
// that acknowledges on a timer and in order, so a slow job holds back the rest.
type silentSession struct{ *state.State }

func (silentSession) Ack(*packets.Publish) error { return nil }

// open connects. The connection outlasts ctx, until End is called. receive must not block.
func (c *connection) open(ctx context.Context, w Worker, receive func(*paho.Publish)) error {
	broker, err := dial.Parse(w.URL)
	if err != nil {
		return err
	}
	password, _ := broker.User.Password()
	roundedUp := max(w.KeepAlive, 0) + time.Second - 1
	connect := dial.ConnectPacket(w.ClientID, broker.User.Username(), password, roundedUp, uint16(w.Concurrency))
	connect.CleanStart = true
	c.session = state.NewInMemory()
	// A refusal's text can reach the job's requester.
	c.Client = dial.Client{Session: silentSession{c.session}, Receive: receive, OmitReasons: true}
	if err := c.Connect(ctx, context.WithoutCancel(ctx), broker, w.TLSConfig, connect); err != nil {
		c.End(err)
		return err
	}
	context.AfterFunc(c.Alive, c.Close)
	return nil
}

// publish returns the reason code of a message that the broker has accepted.
// After any error but a refusal or an oversized message, the connection has ended.
func (c *connection) publish(m *paho.Publish) (code byte, err error) {
	// The broker would hang up, and the job would bring down one member after another.
	if !c.Fits(m) {
		return 0, fmt.Errorf("the output of %d bytes does not fit the broker's largest packet of %d", len(m.Payload), c.MaxPacket)
	}
	code, err = c.Publish(m, fmt.Sprintf("the message to %.80q", m.Topic))
	if err != nil && !errors.As(err, new(*dial.Refusal)) {
		c.End(c.AwaitEnd(closingTime, err))
	}
	return code, err
}

func (c *connection) acknowledge(m *paho.Publish) {
	if m.QoS > 0 {
		_ = c.session.Ack(m.Packet()) // paho's reader reports a lost connection
	}
}

// isFinal tells whether to reconnect would be of no use, or would throw out another client.
func isFinal(err error) bool {
	r, ok := errors.AsType[*dial.Refusal](err)
	return ok && slices.Contains([]wire.Code{wire.BadLogin, wire.NotAuthorized, packets.ConnackBanned, wire.TakenOver}, wire.Code(r.Code))
}
