package transport

import (
	"errors"
	"os"
	"time"
)

const (
	// A read of a draining connection waits twice, each time for a round trip and
	// shortestDrainPause, or for longestDrainPause if that is less.
	shortestDrainPause = 5 * time.Millisecond
	longestDrainPause  = 50 * time.Millisecond
	// drainPatience bounds those waits together, for a peer that goes on sending.
	drainPatience = 150 * time.Millisecond
)

// drain is the state of a connection that is read only until its input runs out.
type drain struct {
	pause  time.Duration
	waited time.Duration // owned by the goroutine that reads
}

// Drain makes Read fail once it has returned what the peer has already sent.
// Any goroutine may call it, once. Interrupt cuts it short.
func (c *Conn) Drain() {
	path, _ := c.Path()
	c.socket.drain.Store(&drain{pause: min(shortestDrainPause+path.MinRTT, longestDrainPause)})
	_ = c.socket.SetReadDeadline(time.Now())
	c.handler.parking.bar(c)
}

// readRest follows a read that has failed. It tries twice, because on a busy machine
// a deadline can pass before the read has looked at the socket.
func (s *socket) readRest(p []byte, err error) (int, error) {
	n := 0
	for range 2 {
		d := s.drain.Load()
		if d == nil || d.waited >= drainPatience || !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		began := time.Now()
		_ = s.SetReadDeadline(began.Add(d.pause))
		n, err = s.Conn.Read(p)
		d.waited += min(time.Since(began), d.pause)
		_ = s.SetReadDeadline(began) // so that the next read comes here too
	}
	return n, err
}
