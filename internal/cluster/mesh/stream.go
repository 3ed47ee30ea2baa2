package mesh

import (
	"context"
	"encoding/binary"
	"io"
	"math"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A stream's frames carry its link's epoch plus its number, so those of an earlier link fit no stream.
	mostStreamNumbers = 1 << 48
	mostStreams       = 256
	// endOffset marks the frame that closes a stream.
	endOffset = math.MaxUint64
)

// streams are the connections that a link carries beside its own pipes.
type streams struct {
	mu       sync.Mutex
	open     map[uint64]*stream
	dialled  uint64
	accepted chan net.Conn
}

// stream is a pipe as a net.Conn. A call that passes its deadline ends it.
type stream struct {
	*pipe
	link            *Link
	readBy, writeBy atomic.Pointer[time.Time]
}

// Dial opens a connection to the other node, over the TCP connection of a level. That node's
// Accept gets it with the first write, and it ends with the link.
func (l *Link) Dial(level int) net.Conn {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	l.streams.dialled++
	return l.newStream(l.epoch+2*l.streams.dialled+l.parity(), 1+level)
}

// parity keeps the two ends' numbers apart.
func (l *Link) parity() uint64 {
	if l.node.options.Name > l.Peer.name {
		return 1
	}
	return 0
}

// Accept returns the next connection that the other node dials, or false once the link has ended.
func (l *Link) Accept() (net.Conn, bool) {
	select {
	case conn := <-l.streams.accepted:
		return conn, true
	case <-l.ctx.Done():
		return nil, false
	}
}

// newStream needs the streams locked.
func (l *Link) newStream(id uint64, channel int) *stream {
	ctx, fail := context.WithCancelCause(l.ctx)
	s := &stream{pipe: newPipe(ctx, fail, id, l.pipes[channel].publish, l.pipes[channel].traffic), link: l}
	l.streams.open[id] = s
	context.AfterFunc(ctx, func() {
		l.streams.mu.Lock()
		delete(l.streams.open, id)
		l.streams.mu.Unlock()
		if l.ctx.Err() == nil && context.Cause(ctx) != io.EOF { //nolint:errorlint // The cause is set here, as it is.
			_ = s.publish(endFrame(id))
		}
	})
	return s
}

func endFrame(id uint64) []byte {
	return append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, id), endOffset), make([]byte, 8)...)
}

// arrive takes a frame from the other node. It never waits.
func (l *Link) arrive(channel int, frame []byte) {
	if len(frame) < frameHeader {
		return
	}
	id, offset := binary.BigEndian.Uint64(frame), binary.BigEndian.Uint64(frame[8:])
	if id == l.epoch {
		l.pipes[channel].arrive(frame)
		return
	}
	number := id - l.epoch
	opens := offset == 0 && len(frame) > frameHeader && number < mostStreamNumbers && number%2 != l.parity()
	l.streams.mu.Lock()
	s := l.streams.open[id]
	if s == nil && opens {
		s = l.newStream(id, channel)
		if len(l.streams.open) > mostStreams || len(l.streams.accepted) == cap(l.streams.accepted) {
			s.fail(net.ErrClosed)
		} else {
			l.streams.accepted <- s
		}
	}
	l.streams.mu.Unlock()
	switch {
	case s == nil:
	case offset == endOffset:
		s.fail(io.EOF)
	default:
		s.arrive(frame)
	}
}

func (s *stream) within(deadline *time.Time, call func([]byte) (int, error), data []byte) (int, error) {
	if deadline != nil && !deadline.IsZero() {
		defer time.AfterFunc(time.Until(*deadline), func() { s.fail(os.ErrDeadlineExceeded) }).Stop()
	}
	return call(data)
}

func (s *stream) Read(into []byte) (int, error) { return s.within(s.readBy.Load(), s.pipe.Read, into) }

func (s *stream) Write(data []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	return s.within(s.writeBy.Load(), s.pipe.Write, data)
}

func (s *stream) Close() error {
	s.fail(net.ErrClosed)
	return nil
}

func (s *stream) LocalAddr() net.Addr  { return &net.UnixAddr{Name: s.link.node.options.Name} }
func (s *stream) RemoteAddr() net.Addr { return &net.UnixAddr{Name: s.link.Peer.name} }

func (s *stream) SetDeadline(t time.Time) error {
	s.readBy.Store(&t)
	return s.SetWriteDeadline(t)
}

func (s *stream) SetReadDeadline(t time.Time) error {
	s.readBy.Store(&t)
	return nil
}

func (s *stream) SetWriteDeadline(t time.Time) error {
	s.writeBy.Store(&t)
	return nil
}
