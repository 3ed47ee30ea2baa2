package transport

import (
	"sync"

	"github.com/rs/zerolog"
)

const (
	// smallSendBuffer is all that an urgent message can find ahead of it in the
	// kernel and on the link, while nothing paces the connection.
	smallSendBuffer = 32 << 10
	// largeSendBuffer stands in for the system's own tuning, which a socket loses once its size is set.
	largeSendBuffer = 4 << 20
)

// limitSendBuffer bounds the backlog on a socket that the kernel tells nothing about.
func (s *socket) limitSendBuffer() error {
	s.limited = true
	return s.Conn.(kernelConn).SetWriteBuffer(smallSendBuffer)
}

// liftSendBuffer leaves the bound to the pacer, which now has pings or receipts.
func (s *socket) liftSendBuffer() {
	if !s.limited {
		return
	}
	s.limited = false
	// Linux cuts a size down to its limit; others refuse it.
	for size := largeSendBuffer; size > smallSendBuffer; size /= 2 {
		if s.Conn.(kernelConn).SetWriteBuffer(size) == nil {
			return
		}
	}
}

var noKernelSignal sync.Once

// startPacing applies the listener's pacing to a new connection.
func (c *Conn) startPacing(receipts bool, log *zerolog.Logger) {
	if c.socket.limited && !c.socket.isUnix() { // which has no link, so the small buffer is all it needs
		noKernelSignal.Do(func() {
			log.Warn().Msg("this system does not report a TCP connection's progress, so a subscriber that answers no WebSocket pings " +
				"gets a 32 KiB send buffer, which delays urgent messages and caps throughput; " +
				"set pacing: receipts on the listener, or run on Linux 4.6 or later outside gVisor")
		})
	}
	if receipts {
		c.UseReceipts()
	}
}
