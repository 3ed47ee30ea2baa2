package pubsub

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/transport/dial"
)

const (
	closingTime = time.Second
	// receiveMaximum is also the length of paho's queue. A short one keeps a
	// backlog in the broker, where an urgent message can pass it. Its low byte is a
	// line feed, so that an HTTP server answers the CONNECT instead of waiting for the line's end.
	receiveMaximum = 256 + '\n'
	keptSession    = 0xFFFFFFFF // the Session Expiry Interval that never ends
)

// connect makes c a connection that lasts no longer than ctx.
func (o Options) connect(ctx context.Context, c *dial.Client, persistent bool, properties packets.Properties) error {
	broker, err := o.broker()
	if err != nil {
		return err
	}
	config, err := o.TLS.Load()
	if err != nil {
		return err
	}
	user, password := o.login(broker)
	connect := dial.ConnectPacket(o.ID, user, password, time.Duration(o.KeepAlive)*time.Second, receiveMaximum)
	properties.ReceiveMaximum = cmp.Or(properties.ReceiveMaximum, connect.Properties.ReceiveMaximum)
	connect.Properties = &properties
	if connect.CleanStart = !persistent; persistent {
		connect.Properties.SessionExpiryInterval = new(uint32(keptSession))
	}
	if err := c.Connect(ctx, ctx, broker, config, connect); err != nil {
		return cmp.Or(CheckScheme(ctx, broker, err), Explain(err))
	}
	return nil
}

// disconnect waits for the broker to hang up, so as not to miss the refusal of a QoS 0 message.
func disconnect(c *dial.Client, timeout time.Duration) error {
	defer c.Close()
	if cause := context.Cause(c.Alive); cause != nil && !errors.Is(cause, context.Canceled) {
		return cause
	}
	if err := c.Disconnect(timeout); err != nil {
		return c.AwaitEnd(closingTime, err)
	}
	if refused, ok := errors.AsType[*dial.Refusal](c.AwaitEnd(timeout, nil)); ok && wire.Code(refused.Code).Failed() {
		return refused
	}
	return nil
}

// Explain adds the likely fix, if there is one, to a failure to reach the broker.
func Explain(err error) error {
	var fix string
	switch network, isNetwork := errors.AsType[*net.OpError](err); {
	case errors.As(err, new(x509.UnknownAuthorityError)):
		fix = "name the broker's CA with --cafile"
	case errors.As(err, new(tls.RecordHeaderError)):
		fix = "that port does not speak TLS, so check the port and the URL's scheme"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET):
		fix = "the broker hung up, so check the URL's scheme and the broker's log"
	case isNetwork && network.Net == "unix" && errors.Is(err, os.ErrPermission):
		fix = "this user may not write to the socket, so see the listener's socket_mode"
	case isNetwork && network.Op == "dial" && !errors.Is(err, context.Canceled):
		fix = "no broker is there, so start one (run priomq) or name yours with --url"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, fix)
}
