package consensus

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/hashicorp/raft"
)

// The first byte on a connection says what it is for.
const (
	serviceRaft    = 'r' // then the id that is meant, after a byte of length
	serviceForward = 'f'
	serviceQuery   = 'q'
)

// dialTime is long because the library pauses for up to ten seconds after a run of
// failures. A dial that is still waiting goes through the moment that a node is back.
const dialTime = time.Minute

// Serve runs a connection that another node has dialled, and closes it.
func (l *Log) Serve(conn net.Conn) {
	var service [1]byte
	_, _ = io.ReadFull(conn, service[:])
	switch service[0] {
	case serviceRaft:
		if l.streams.offer(conn) {
			return
		}
	case serviceForward:
		l.serveForwarded(conn)
	case serviceQuery:
		l.serveQuery(conn)
	}
	_ = conn.Close()
}

func dial(ctx context.Context, network Network, node string, greeting ...byte) (net.Conn, error) {
	conn, err := network.Dial(ctx, node)
	if err != nil {
		return nil, err
	}
	if _, err := conn.Write(greeting); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// streams is a raft.StreamLayer. An address is an id, so nothing that was meant for a lost disk reaches its successor.
type streams struct {
	ctx      context.Context
	id       raft.ServerID
	network  Network
	accepted chan net.Conn
}

func newStreams(ctx context.Context, id raft.ServerID, network Network) *streams {
	return &streams{ctx: ctx, id: id, network: network, accepted: make(chan net.Conn)}
}

func (s *streams) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.ctx, dialTime)
	defer cancel()
	conn, err := dial(ctx, s.network, nameOf(raft.ServerID(address)), append([]byte{serviceRaft, byte(len(address))}, address...)...)
	if err != nil {
		return nil, err
	}
	return s.closing(conn), nil
}

func (s *streams) offer(conn net.Conn) (taken bool) {
	meant := make([]byte, 1+len(s.id))
	if _, err := io.ReadFull(conn, meant); err != nil || int(meant[0]) != len(s.id) || raft.ServerID(meant[1:]) != s.id {
		return false
	}
	select {
	case s.accepted <- s.closing(conn):
		return true
	case <-s.ctx.Done():
		return false
	}
}

func (s *streams) Accept() (net.Conn, error) {
	select {
	case conn := <-s.accepted:
		return conn, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (*streams) Close() error { return nil }

func (s *streams) Addr() net.Addr { return &net.UnixAddr{Name: string(s.id)} }

// closing ends a connection with the log. The library's shutdown would wait for a frozen node's answer.
func (s *streams) closing(conn net.Conn) net.Conn {
	return boundConn{conn, context.AfterFunc(s.ctx, func() { _ = conn.Close() })}
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}
