// Package transport owns the sockets: it accepts TCP, Unix and WebSocket connections,
// frames what the dispatcher writes, and reads the kernel's view of the path.
package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/transport/link"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

// Options describe a listener.
type Options struct {
	Number    int    // tells its connections from other listeners'
	Network   string // as for net.Listen; empty is "tcp"
	Address   string
	Bound     net.Listener // takes the place of Address, unless nil
	WebSocket bool
	Path      string // of the WebSocket endpoint; "/" for any
	Pacing    bool
	Receipts  bool  // pace every client by MQTT receipts
	Rate      int64 // bytes a second for each connection; 0 is no cap
	Fragment  int   // 0 follows the link

	AlsoIPv6Loopback bool        // take the same port on ::1, if that can be had
	SocketMode       fs.FileMode // of a Unix socket; 0 leaves it to the umask

	ConnectTimeout time.Duration
	Sockets        *Quota
	Log            zerolog.Logger
}

// Guard is what a listener requires of a connection before MQTT begins.
type Guard struct {
	TLS       *tls.Config // or nil
	Origins   []string
	LocalOnly bool // only pages of this machine, and Origins, may connect
	// Proxies, if there are any, are the only peers, and each connection starts with a PROXY header.
	Proxies []netip.Prefix
}

// Quota bounds the open sockets of all listeners, logged in or not.
type Quota struct {
	Limit int64
	open  atomic.Int64
}

// Listener accepts connections on one address.
type Listener struct {
	options  Options
	sockets  []net.Listener
	guard    atomic.Pointer[Guard]
	refusals stats.Refusals
	failures stats.Throttle
	parking  *parking // set by Serve; may be nil
}

// Listen binds the address.
func Listen(options Options) (*Listener, error) {
	if options.Bound != nil {
		return &Listener{options: options, sockets: []net.Listener{options.Bound}}, nil
	}
	sockets, err := bind(options)
	if err != nil {
		return nil, err
	}
	return &Listener{options: options, sockets: sockets}, nil
}

// SetGuard must be called before Serve. Later calls hold for new connections.
func (l *Listener) SetGuard(guard Guard) { l.guard.Store(&guard) }

// Port returns the port that was bound, or 0 if it is not one of TCP.
func (l *Listener) Port() int {
	if address, ok := l.sockets[0].Addr().(*net.TCPAddr); ok {
		return address.Port
	}
	return 0
}

// Close releases the address. Serve does so itself.
func (l *Listener) Close() {
	for _, socket := range l.sockets {
		_ = socket.Close()
	}
}

const acceptPause = 50 * time.Millisecond

// Serve runs handle for each connection, in a goroutine of its own, and closes
// the connection afterwards, or after what it passes to Conn.Continue. When ctx ends it waits for them all.
func (l *Listener) Serve(ctx context.Context, handle func(context.Context, *Conn)) {
	l.parking = newParking()
	defer l.parking.close()
	var sockets sync.WaitGroup
	defer sockets.Wait()
	context.AfterFunc(ctx, l.Close)
	for _, socket := range l.sockets {
		sockets.Go(func() { l.accept(ctx, socket, handle) })
	}
}

// accept returns when the socket is closed, and its connections have ended.
func (l *Listener) accept(ctx context.Context, socket net.Listener, handle func(context.Context, *Conn)) {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	for {
		accepted, err := socket.Accept()
		if errors.Is(err, net.ErrClosed) || err != nil && ctx.Err() != nil {
			return
		}
		if err != nil { // out of file descriptors, most likely, which is temporary
			if l.failures.Allow() {
				l.options.Log.Error().Err(err).Msg("cannot accept connections for now; if files ran out, raise the limit (ulimit -n)")
			}
			time.Sleep(acceptPause)
			continue
		}
		handlers.Add(1)
		go l.serve(ctx, accepted, handle, &handlers)
	}
}

func (l *Listener) serve(ctx context.Context, accepted net.Conn, handle func(context.Context, *Conn), handlers *sync.WaitGroup) {
	release := func() {
		l.options.Sockets.open.Add(-1)
		_ = accepted.Close()
		handlers.Done()
	}
	c := l.admit(ctx, accepted)
	if c == nil {
		release()
		return
	}
	c.handler = handler{next: func() { handle(ctx, c) }, release: release, parking: l.parking}
	c.runHandler()
}

// admit counts a connection as open, and returns nil if it is refused.
func (l *Listener) admit(ctx context.Context, accepted net.Conn) *Conn {
	if l.options.Sockets.open.Add(1) > l.options.Sockets.Limit {
		l.refused(accepted.RemoteAddr(), errors.New("too many open connections; see limits.connections"))
		return nil
	}
	netpoll.Admit()
	c, err := l.newConn(accepted)
	if err != nil {
		l.refused(accepted.RemoteAddr(), err)
		return nil
	}
	if err := l.open(ctx, c); err != nil {
		l.refused(c.RemoteAddr(), err)
		return nil
	}
	return c
}

func (l *Listener) newConn(accepted net.Conn) (*Conn, error) {
	socket, err := newSocket(accepted, l.options.Pacing)
	if err != nil {
		return nil, err
	}
	c := &Conn{
		ConnectBy: time.Now().Add(l.options.ConnectTimeout), Listener: l.options.Number,
		socket: socket, stream: socket,
		traits: link.Traits{Fragment: l.options.Fragment, Rate: l.options.Rate},
	}
	c.startPacing(l.options.Receipts, &l.options.Log)
	return c, nil
}

// open makes the handshakes that come before MQTT's.
func (l *Listener) open(ctx context.Context, c *Conn) (err error) {
	guard, tcp := l.guard.Load(), c.socket.Conn
	proxied := len(guard.Proxies) > 0
	c.socket.refusesProxyHeader = !proxied
	if !proxied && guard.TLS == nil && !l.options.WebSocket {
		return nil
	}
	ctx, cancel := context.WithDeadline(ctx, c.ConnectBy)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = tcp.Close() })()
	if proxied {
		c.socket.client, err = readProxyHeader(tcp, guard.Proxies)
		if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return errors.New("no PROXY header within limits.connect_timeout; have the proxy send one as soon as it connects")
		}
	}
	if err == nil && guard.TLS != nil {
		err = c.secure(guard.TLS)
	}
	if err == nil && l.options.WebSocket {
		err = l.upgrade(c)
	}
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = errors.New("no handshake within limits.connect_timeout")
	}
	return err
}

func (l *Listener) refused(remote net.Addr, cause error) {
	severity := zerolog.DebugLevel
	if !IsHangUp(cause) && l.refusals.Allow(cause.Error()) {
		severity = zerolog.WarnLevel
	}
	l.options.Log.WithLevel(severity).Stringer("remote", remote).Msg("connection refused: " + cause.Error())
}
