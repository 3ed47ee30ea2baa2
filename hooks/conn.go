package hooks

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"
	"github.com/rs/zerolog"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport"
	"github.com/priomq/priomq/internal/transport/link"
)

// conn is one client's connection, and the net.Conn that mochi is given for it.
// mochi reads only whole, checked packets from it, and its CONNACK starts the
// dispatcher.
type conn struct {
	ignoresDeadlines
	engine  *Engine
	link    *transport.Conn
	serving context.Context // ends when the broker stops
	unwatch func() bool     // stops waiting for that

	// Owned by the goroutine that reads.
	reading
	activity   activity
	id, user   string
	maxLevel   string // the label that its login gave, or empty
	assignedID bool
	resumed    bool
	bridge     bool           // it is another broker, with no MQTT 5 to ask for a bridge's options
	client     *router.Client // nil until the CONNECT is accepted
	hooked     *hooked        // nil unless hooks have been added
	expiry     uint32
	saidBye    bool // a DISCONNECT has withdrawn the will
	urgentWill bool // the will has the top level
	aliases    map[uint16]string
	unreleased atomic.Int32 // QoS 2 messages of this connection that await PUBREL
	answers    answers
	hold       *hold               // nil unless a message or its acknowledgement waits
	properties []classify.Property // scratch
	replies    []byte              // not yet handed to the dispatcher

	serverKeepAlive uint16 // 0 unless it replaces the client's own
	sentDisconnect  bool   // with any reason code

	// Written under mu; all but fault and the takeover only by the goroutine that reads.
	mu           sync.Mutex
	peer         wire.Peer
	dispatcher   *control.Dispatcher // nil until the CONNACK
	fault        error               // the first reason to end the connection
	watchdog     *time.Timer
	patience     time.Duration // the longest silence, once connected
	unreadAt     time.Time     // when the broker last chose not to read
	hungUp       bool
	finishing    bool
	cancelReview func() bool // nil until the login
	loginLimit   *time.Timer // nil unless the login expires
	takenOver    *wire.Fault // nil until another connection wants the session
	drainLimit   *time.Timer // set with takenOver
}

func newConn(ctx context.Context, e *Engine, l *transport.Conn) *conn {
	c := &conn{engine: e, link: l, serving: ctx}
	c.budget, c.flushFunc = e.room.buffers, c.flush
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watchdog = time.AfterFunc(time.Until(l.ConnectBy), c.checkSilence)
	return c
}

// survive, when deferred, makes a panic end this connection alone.
func (c *conn) survive(err *error) {
	if cause := recover(); cause != nil {
		c.engine.options.Log.Error().Str("client", c.id).Bytes("stack", debug.Stack()).Msgf("panic: %v", cause)
		*err = panicked
	}
}

// checkSilence ends a connection that has been silent for too long. mochi has no
// limit before CONNECT, rounds the keep-alive's one and a half down, and counts
// only whole packets as signs of life.
func (c *conn) checkSilence() {
	c.mu.Lock()
	patience, connected := c.patience, c.peer.ReceiveMaximum > 0
	left := patience - min(time.Since(c.link.LastRead()), time.Since(c.unreadAt))
	if connected && left > 0 && c.fault == nil {
		c.watchdog.Reset(left)
	}
	c.mu.Unlock()
	switch {
	case !connected:
		c.kick(errors.New("no CONNECT within limits.connect_timeout"))
	case patience > 0 && left <= 0:
		c.kick(&wire.Fault{Code: wire.KeepAliveTimeout, Reason: fmt.Sprintf("silent for %v, one and a half times the keep-alive", patience)})
	}
}

// kick makes the connection end, from any goroutine. A *wire.Fault is told to the client.
func (c *conn) kick(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fault == nil {
		c.fault = c.endDrain(cause)
	}
	c.endLogin()
	c.link.Interrupt()
	if c.dispatcher != nil {
		c.dispatcher.Stop(c.lastWords(c.peer.Farewell))
	}
}

// writeFailed lets the reading go on if the client has hung up: its last messages
// and its DISCONNECT may still be unread, and the reads will end by themselves.
func (c *conn) writeFailed(err error) {
	c.mu.Lock()
	gone := c.finishing || errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
	if gone {
		c.hungUp = true
		c.dispatcher.Stop(nil)
	}
	c.mu.Unlock()
	if !gone {
		c.kick(err)
	}
}

func (c *conn) lastWords(encode func(*wire.Fault) []byte) []byte {
	if fault, ok := errors.AsType[*wire.Fault](c.fault); ok {
		return encode(fault)
	}
	return nil
}

// abort ends the connection from the goroutine that reads, after the replies so far.
func (c *conn) abort(fault *wire.Fault) {
	c.flush()
	c.answers.keeper.Wait()
	c.ended = true
	c.kick(fault)
}

func (c *conn) rejection() error {
	if c.ended {
		return packets.ErrRejectPacket
	}
	return nil
}

// flush sets going all that the packets read so far have caused.
func (c *conn) flush() {
	c.engine.options.Ledger.PacketsReceived.Add(c.packets)
	c.packets, c.unflushed = 0, 0
	if c.dispatcher == nil {
		return
	}
	c.client.TakeJobs()
	c.client.Wakes.Flush()
	if len(c.replies) > 0 {
		c.dispatcher.Reply(c.replies)
		c.replies = c.replies[:0]
	}
	if c.choosing {
		c.choosing = false
		c.dispatcher.Resume()
	} else {
		c.dispatcher.Wake()
	}
	c.handOver()
}

// finish lets go of the session, and sees the last packets out.
func (c *conn) finish(cause error) {
	if cause == nil {
		cause = net.ErrClosed
	}
	c.mu.Lock()
	c.finishing = true
	c.mu.Unlock()
	c.link.Interrupt() // first, so that a client that does not read cannot hold up flush
	c.endHold()
	c.flush()
	c.awaitLastAnswers()
	c.kick(cause)
	c.watchdog.Stop()
	c.inbox.release()
	c.arrived()
	c.forgetPacket()
	c.announceDisconnect()
	if c.client != nil && c.hooked != nil {
		c.leaveHooked()
	} else if c.client != nil {
		c.leave()
	}
	c.logEnd()
	if c.dispatcher != nil {
		<-c.dispatcher.Stop(nil)
	} else if refusal := c.lastWords(c.peer.Refusal); refusal != nil {
		_, _ = c.link.Send([]link.Frame{{Label: c.link.Traits().ControlLabel(), Head: refusal}}, len(refusal))
	}
	c.link.Finish()
	c.answers.keeper.Wait()
	c.unwatch()
}

func (c *conn) logEnd() {
	switch fault, told := errors.AsType[*wire.Fault](c.fault); {
	case told && fault.Code == wire.ShuttingDown || transport.IsHangUp(c.fault):
		c.log(c.endSeverity()).Msg("disconnected")
	case c.dispatcher == nil:
		c.logRefusal("connection refused: " + c.fault.Error())
	default:
		c.logWarning("connection closed: "+c.fault.Error(), c.endSeverity())
	}
}

// endSeverity keeps a port scan or a health check out of the log of connections.
func (c *conn) endSeverity() zerolog.Level {
	if c.client == nil {
		return zerolog.DebugLevel
	}
	return c.engine.connectionSeverity()
}

// logRefusal logs at debug level while refusals of this kind come in a flood.
func (c *conn) logRefusal(text string) { c.logWarning(text, zerolog.DebugLevel) }

// logWarning falls back to severity while warnings of this kind come in a flood.
func (c *conn) logWarning(text string, severity zerolog.Level) {
	if c.engine.refusals.Allow(text) {
		severity = zerolog.WarnLevel
	}
	c.log(severity).Msg(text)
}

func (c *conn) log(severity zerolog.Level) *zerolog.Event {
	return c.engine.options.Log.WithLevel(severity).Str("client", c.id).Stringer("remote", c.link.RemoteAddr())
}

// Write takes the CONNACK from mochi.
func (c *conn) Write(packet []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dispatcher = c.client.Outbox().Attach(c.outlet(), c.peer, packet, nil, c.writeFailed)
	c.link.OnPong(c.dispatcher.Ponged)
	if c.fault != nil {
		c.dispatcher.Stop(c.lastWords(c.peer.Farewell))
	}
	return len(packet), nil
}

// Close does nothing, as finish still has packets to write.
func (*conn) Close() error { return nil }

func (c *conn) RemoteAddr() net.Addr { return c.link.RemoteAddr() }
func (*conn) LocalAddr() net.Addr    { return nil }

// ignoresDeadlines completes a net.Conn. mochi's deadline would cover writes too; checkSilence takes its place.
type ignoresDeadlines struct{}

func (ignoresDeadlines) SetDeadline(time.Time) error      { return nil }
func (ignoresDeadlines) SetReadDeadline(time.Time) error  { return nil }
func (ignoresDeadlines) SetWriteDeadline(time.Time) error { return nil }
