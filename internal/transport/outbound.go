package transport

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/priomq/priomq/internal/transport/link"
)

// maskOverhead is what a client's WebSocket frame has more than a server's.
const maskOverhead = 4

// Outbound describes a connection that the broker opens itself.
type Outbound struct {
	Messages *link.MessageCap // nil is no cap

	TLS, WebSocket bool
	Rate           int64
	// UserTimeout is how long written bytes may stay unacknowledged, where the system can tell.
	UserTimeout time.Duration
	// Open makes the stream of MQTT bytes, on a TCP connection that it gets from dial.
	Open func(ctx context.Context, dial func(ctx context.Context, network, address string) (net.Conn, error)) (net.Conn, error)
}

// Dial opens a connection that is paced like one that a listener accepted. Close it.
func (o Outbound) Dial(ctx context.Context) (c *Conn, err error) {
	c = &Conn{traits: link.Traits{Messages: o.Messages, Rate: o.Rate}, layered: o.TLS || o.WebSocket}
	if o.TLS {
		c.traits.Overhead += recordOverhead
	}
	if o.WebSocket {
		c.traits.Overhead += frameOverhead + maskOverhead
	}
	c.stream, err = o.Open(ctx, func(ctx context.Context, network, address string) (net.Conn, error) {
		dialer := net.Dialer{KeepAlive: -1} // MQTT's own is enough
		tcp, err := dialer.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		if c.socket, err = newSocket(tcp, true); err != nil {
			return nil, errors.Join(err, tcp.Close())
		}
		c.socket.probe.dialed()
		c.socket.probe.giveUpAfter(o.UserTimeout)
		return c.socket, nil
	})
	if ws, ok := c.stream.(interface{ Duplex() net.Conn }); ok {
		if c.duplex = ws.Duplex(); c.duplex != nil {
			c.traits.Split = true
			c.traits.Overhead++
		}
	}
	return c, err
}

// Close closes a connection that Dial opened.
func (c *Conn) Close() {
	c.Interrupt()
	_ = c.stream.Close()
}
