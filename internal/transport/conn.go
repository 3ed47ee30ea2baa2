package transport

import (
	"crypto/tls"
	"io"
	"net"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/transport/link"
)

// closingTime bounds the last writes of a connection, and the wait for the peer to close.
const closingTime = time.Second

// Conn is a stream of MQTT bytes to and from one client. One goroutine may read
// while others write.
type Conn struct {
	ConnectBy time.Time // when the CONNECT must have arrived
	Listener  int       // its Options.Number

	socket    *socket
	stream    net.Conn
	tls       *tls.Conn  // or nil
	webSocket *webSocket // or nil
	duplex    net.Conn   // beneath the WebSocket of a connection that Dial opened with mqtt.split.v2; or nil
	layered   bool       // the stream adds records or frames of its own
	traits    link.Traits
	interrupt sync.Once
	handler   handler // of a connection that a Listener accepted

	writing sync.Mutex
	limiter rateLimiter
}

// RemoteAddr returns the client's address.
func (c *Conn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }

// LocalAddr returns the address that the client reached.
func (c *Conn) LocalAddr() net.Addr { return c.socket.LocalAddr() }

// LastRead returns when bytes last arrived, even if only part of a packet.
// Answers to our own pings do not count.
func (c *Conn) LastRead() time.Time {
	return c.socket.opened.Add(time.Duration(c.socket.lastRead.Load()))
}

func (c *Conn) Read(p []byte) (int, error) {
	if c.webSocket != nil {
		return c.webSocket.Read(p)
	}
	return c.stream.Read(p)
}

// PeerClosed tells whether the peer has closed its end, where the system can tell. Read then never waits.
func (c *Conn) PeerClosed() bool { return c.socket.raw != nil && c.socket.raw.peerClosed() }

// BeforeWait has Read call a function before it waits for the peer, until that is set to nil, and tells
// whether it can. The goroutine that reads calls it.
func (c *Conn) BeforeWait(call func()) bool {
	c.socket.beforeWait = call
	return c.socket.raw != nil
}

// Traits implements link.Link.
func (c *Conn) Traits() link.Traits { return c.traits }

// UseReceipts sets Traits.Receipts, unless the listener's pacing is off. Call it
// before a dispatcher has the connection.
func (c *Conn) UseReceipts() {
	c.traits.Receipts = c.socket.probe != nil
	c.socket.liftSendBuffer()
}

// Path implements link.Link.
func (c *Conn) Path() (link.Path, bool) {
	if c.socket.probe == nil {
		return link.Path{}, false
	}
	return c.socket.probe.path(c.socket.written.Load())
}

// Send implements link.Link.
func (c *Conn) Send(frames []link.Frame, quantum int) (int, error) {
	v := vectors.Get().(*vector)
	defer v.release()
	if c.duplex != nil {
		return c.sendLabelled(v, frames, recordSize(quantum, c.traits.Rate))
	}
	for _, frame := range frames {
		if c.webSocket != nil {
			c.webSocket.begin(v, &frame)
		}
		v.add(frame.Head)
		v.add(frame.Tail)
	}
	return c.write(v, quantum)
}

func (c *Conn) write(v *vector, quantum int) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	before := c.socket.written.Load()
	var err error
	switch v.unwritten = v.parts; {
	case c.layered:
		err = c.writePieces(v, recordSize(quantum, c.traits.Rate))
	case c.traits.Rate > 0:
		err = c.writePieces(v, pieceSize(c.traits.Rate))
	default:
		err = c.socket.writeVector(v)
	}
	return int(c.socket.written.Load() - before), err
}

// writePieces writes through TLS and the rate cap. Like a real link the cap returns
// when the bytes are through, so the dispatcher chooses the next ones no sooner.
func (c *Conn) writePieces(v *vector, size int) error {
	for {
		piece := v.next(size)
		if len(piece) == 0 {
			return nil
		}
		if err := c.writePiece(c.stream, piece); err != nil {
			return err
		}
	}
}

func (c *Conn) writePiece(to io.Writer, piece []byte) error {
	before := c.socket.written.Load() // the cap is on the wire's bytes, with those of TLS
	if _, err := to.Write(piece); err != nil {
		return err
	}
	if c.traits.Rate > 0 {
		time.Sleep(c.limiter.reserve(int(c.socket.written.Load()-before), c.traits.Rate, time.Now()))
	}
	return nil
}

// Interrupt makes Read fail from now on, and leaves the writers a moment to finish.
func (c *Conn) Interrupt() {
	c.interrupt.Do(func() {
		now := time.Now()
		c.socket.drain.Store(nil)
		_ = c.socket.SetReadDeadline(now)
		_ = c.socket.Conn.SetWriteDeadline(now.Add(closingTime))
		c.handler.parking.bar(c)
	})
}

// Finish ends the stream, after Interrupt and the last Read and Send. It waits a
// moment for the peer to close, because closing with input unread would reset the
// connection and could destroy the last packet on its way.
func (c *Conn) Finish() {
	if c.webSocket != nil {
		c.webSocket.sendClose()
	}
	if c.tls != nil {
		_ = c.tls.CloseWrite()
	}
	half, ok := c.socket.Conn.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil && c.socket.SetReadDeadline(time.Now().Add(closingTime)) == nil {
		_, _ = io.Copy(io.Discard, c.socket)
	}
}
