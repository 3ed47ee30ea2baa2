package transport

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// resumeBatch is how many handlers are started before they get to run. A crowd that
// woke at once would else have a goroutine each, whose memory the runtime keeps.
const resumeBatch = 32

// parking holds the quiet connections of a listener, which then need no goroutine and no stack.
// It has an epoll instance of its own, and one goroutine waits for that in Go's poller.
type parking struct {
	epoll int
	file  *os.File // owns epoll
	ended chan struct{}

	mu     sync.Mutex
	parked map[int32]*Conn // by file descriptor; whoever removes one runs its handler
}

// parkingPlace is a connection's part of a parking, and is guarded by its lock.
type parkingPlace struct {
	fd         int32
	registered bool // with the epoll instance, until the socket is closed
	barred     bool // its reads no longer wait for the peer
}

// newParking returns nil if the system refuses. Each connection then waits on a goroutine.
func newParking() *parking {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil
	}
	_ = unix.SetNonblock(epoll, true) // so that os.NewFile gives it to the poller, which the deadline confirms
	p := &parking{epoll: epoll, file: os.NewFile(uintptr(epoll), "parking"), ended: make(chan struct{}), parked: map[int32]*Conn{}}
	raw, err := p.file.SyscallConn()
	if err != nil || p.file.SetReadDeadline(time.Time{}) != nil {
		_ = p.file.Close()
		return nil
	}
	go p.watch(raw)
	return p
}

// close follows the end of all its connections.
func (p *parking) close() {
	if p != nil {
		_ = p.file.Close()
		<-p.ended
	}
}

func (p *parking) watch(raw syscall.RawConn) {
	defer close(p.ended)
	events := make([]unix.EpollEvent, resumeBatch)
	_ = raw.Read(func(uintptr) (done bool) {
		for {
			n, err := unix.EpollWait(p.epoll, events, 0)
			p.mu.Lock()
			for _, event := range events[:max(n, 0)] {
				p.resume(event.Fd)
			}
			p.mu.Unlock()
			if n < len(events) && !errors.Is(err, unix.EINTR) {
				return false
			}
			runtime.Gosched()
		}
	})
}

// resume may follow an event of an earlier socket with that descriptor. The handler then waits in its read.
func (p *parking) resume(fd int32) {
	if c := p.parked[fd]; c != nil {
		delete(p.parked, fd)
		go c.runHandler()
	}
}

// park runs a connection's handler once a read would not wait, and returns false if it cannot.
// TLS and WebSocket may hold input that the socket does not show.
func (p *parking) park(c *Conn) (parked bool) {
	if p == nil || c.socket.raw == nil || c.tls != nil || c.webSocket != nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	place, operation := &c.handler.place, unix.EPOLL_CTL_MOD
	if place.barred {
		return false
	}
	if !place.registered {
		// The descriptor stays valid, as the socket is closed only after its last handler.
		if c.socket.raw.conn.Control(func(fd uintptr) { place.fd = int32(fd) }) != nil {
			return false
		}
		operation = unix.EPOLL_CTL_ADD
	}
	if unix.EpollCtl(p.epoll, operation, int(place.fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: place.fd}) != nil {
		return false
	}
	place.registered, p.parked[place.fd] = true, c
	return true
}

// bar runs the handler of a parked connection now, and keeps it from being parked again.
func (p *parking) bar(c *Conn) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	place := &c.handler.place
	if place.barred = true; p.parked[place.fd] == c {
		p.resume(place.fd)
	}
}
