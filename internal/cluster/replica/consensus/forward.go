package consensus

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// An entry goes to the leader after a header: the term that it is for, and its length.
const (
	forwardHeader = 8 + 4
	largestEntry  = 2 * wire.MaxPacket
)

// forwarder is the connection to the leader.
type forwarder struct {
	mu   sync.Mutex
	conn net.Conn // or nil
}

// hangUp ends a connection, or with nil the current one.
func (f *forwarder) hangUp(conn net.Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conn != nil && (conn == nil || conn == f.conn) {
		_ = f.conn.Close()
		f.conn = nil
	}
}

// Submit offers an entry to the leader, and tells whether there was one in reach. Entries are applied
// in the order of their submission, but any may be lost. One goroutine calls it.
func (l *Log) Submit(entry []byte) bool {
	term := l.raft.CurrentTerm()
	_, leader := l.raft.LeaderWithID()
	if leader == l.id {
		l.raft.Apply(entry, 0)
		return true
	}
	conn := l.connectTo(leader)
	if conn == nil {
		return false
	}
	frame := binary.BigEndian.AppendUint64(make([]byte, 0, forwardHeader+len(entry)), term)
	_, err := conn.Write(append(binary.BigEndian.AppendUint32(frame, uint32(len(entry))), entry...))
	if err != nil {
		l.forward.hangUp(conn)
	}
	return err == nil
}

func (l *Log) connectTo(leader raft.ServerID) net.Conn {
	f := &l.forward
	f.mu.Lock()
	defer f.mu.Unlock()
	// Under the lock, so that a change of leader either shows here or ends the new connection.
	if _, still := l.raft.LeaderWithID(); f.conn != nil || leader == "" || still != leader {
		return f.conn
	}
	now, cancel := context.WithCancel(l.ctx)
	cancel()
	conn, err := dial(now, l.options.Network, nameOf(leader), serviceForward)
	if err != nil {
		return nil
	}
	f.conn = conn
	go func() {
		_, _ = io.Copy(io.Discard, conn) // the leader answers only by hanging up
		f.hangUp(conn)
		l.options.Resend()
	}()
	return conn
}

// serveForwarded takes no entry that was sent in another term. It may have been under
// way for so long that its sender has given it up.
func (l *Log) serveForwarded(conn net.Conn) {
	reader := bufio.NewReader(conn)
	intake := memory.Intake{Budget: l.options.PacketMemory} // it has no patience, as all commits of its sender would wait
	defer intake.Release()
	for ; l.ctx.Err() == nil; intake.Release() {
		var header [forwardHeader]byte
		if _, err := io.ReadFull(reader, header[:]); err != nil {
			return
		}
		term, size := binary.BigEndian.Uint64(header[:]), binary.BigEndian.Uint32(header[8:])
		if size > largestEntry {
			return
		}
		intake.Reserve(l.ctx, int(size))
		entry := make([]byte, size)
		if _, err := io.ReadFull(reader, entry); err != nil || l.raft.State() != raft.Leader || l.raft.CurrentTerm() != term {
			return
		}
		l.raft.Apply(entry, 0)
	}
}
