//go:build !linux

package transport

import (
	"errors"
	"net"
)

// rawIO is not made on these systems.
type rawIO struct{}

type ioVector struct{}

func newRawIO(net.Conn) *rawIO { return nil }

func (*rawIO) read([]byte, func()) (int, error) { return 0, errors.ErrUnsupported }

func (*rawIO) write(*vector) (int64, error) { return 0, errors.ErrUnsupported }

func (*rawIO) peerClosed() bool { return false }
