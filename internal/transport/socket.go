package transport

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

// kernelConn is a TCP connection, or one on a Unix socket.
type kernelConn interface {
	syscall.Conn
	SetWriteBuffer(bytes int) error
}

// socket is the connection beneath TLS and WebSocket. It counts what passes.
type socket struct {
	net.Conn
	raw      *rawIO // or nil
	probe    *probe // nil without pacing
	limited  bool   // it has the small send buffer; owned by the goroutine that reads
	opened   time.Time
	written  atomic.Int64
	lastRead atomic.Int64          // as a time.Duration after opened
	drain    atomic.Pointer[drain] // nil unless it is draining

	client             net.Addr // from a PROXY header, or a Unix socket's path, or nil
	beforeWait         func()   // see Conn.BeforeWait
	refusesProxyHeader bool     // until the first bytes have been read
}

// newSocket can pace only a bare TCP or Unix connection.
func newSocket(conn net.Conn, pacing bool) (s *socket, err error) {
	s = &socket{Conn: conn, raw: newRawIO(conn), opened: time.Now()}
	if s.isUnix() {
		s.client = conn.LocalAddr() // the peer has no address of its own
	}
	if _, isTCP := conn.(*net.TCPConn); !pacing || !isTCP && !s.isUnix() {
		return s, nil
	}
	if s.probe, err = newProbe(conn.(kernelConn)); err != nil {
		return nil, err
	}
	if _, told := s.probe.path(0); !told {
		err = s.limitSendBuffer()
	}
	return s, err
}

func (s *socket) isUnix() bool {
	_, is := s.Conn.(*net.UnixConn)
	return is
}

// RemoteAddr is for display alone: a proxy may have supplied it.
func (s *socket) RemoteAddr() net.Addr {
	if s.client != nil {
		return s.client
	}
	return s.Conn.RemoteAddr()
}

func (s *socket) Read(p []byte) (n int, err error) {
	if s.raw != nil {
		n, err = s.raw.read(p, s.beforeWait)
	} else {
		n, err = s.Conn.Read(p)
	}
	if err != nil {
		n, err = s.readRest(p, err)
	}
	if n > 0 && s.refusesProxyHeader {
		if s.refusesProxyHeader = false; startsProxyHeader(p[:n]) {
			return 0, errUnexpectedProxyHeader
		}
	}
	if n > 0 {
		s.lastRead.Store(int64(time.Since(s.opened)))
	}
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	n, err := s.Conn.Write(p)
	s.written.Add(int64(n))
	return n, err
}

// SetWriteDeadline keeps TLS, when it closes, from extending the deadline of Interrupt.
func (*socket) SetWriteDeadline(time.Time) error { return nil }

func (s *socket) writeVector(v *vector) (err error) {
	var n int64
	if s.raw != nil {
		n, err = s.raw.write(v)
	} else {
		n, err = v.unwritten.WriteTo(s.Conn)
	}
	s.written.Add(n)
	return err
}

// IsHangUp tells whether an error only means that a connection has ended.
func IsHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, net.ErrClosed) ||
		errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}
