package hooks

import (
	"io"
	"sync"

	"github.com/priomq/priomq/internal/memory"
)

const (
	idleBuffer = 512
	busyBuffer = 64 << 10
)

var (
	idleBuffers = sync.Pool{New: func() any { return new([idleBuffer]byte) }}
	busyBuffers = sync.Pool{New: func() any { return new([busyBuffer]byte) }}
)

// inbox buffers what a client sends. It is small while the client is quiet, and
// grows for a large packet only as the bytes arrive: mochi would allocate all that
// a header declares.
type inbox struct {
	unread []byte            // its spare capacity is where the next bytes go
	filled bool              // the last read took all that it was offered, so more is waiting
	idle   *[idleBuffer]byte // nil while it rests
	busy   *[busyBuffer]byte
	own    bool           // the packet that has begun gets a buffer of its own
	budget *memory.Budget // for busy buffers
}

// outgrown tells whether a packet of a size has filled all the buffer that the inbox can get.
func (in *inbox) outgrown(size int) bool {
	held := len(in.unread)
	return size > busyBuffer && held >= busyBuffer || held >= idleBuffer && !in.borrow()
}

// borrow gets a busy buffer, unless the budget has none left.
func (in *inbox) borrow() bool {
	if in.busy == nil && in.budget.Take(0, busyBuffer) {
		in.busy = busyBuffers.Get().(*[busyBuffer]byte)
	}
	return in.busy != nil
}

// fill reads once more. Want is the size of the packet that has begun, if known.
func (in *inbox) fill(source io.Reader, want int) error {
	switch held := len(in.unread); {
	case in.own || in.outgrown(want):
		if held == cap(in.unread) {
			in.unread = append(make([]byte, 0, min(want, 4*held)), in.unread...)
			in.release()
		}
	case (in.filled || held >= idleBuffer/2) && in.borrow():
		in.unread = append(in.busy[:0], in.unread...)
	default:
		if in.idle == nil {
			in.idle = idleBuffers.Get().(*[idleBuffer]byte)
		}
		in.unread = append(in.idle[:0], in.unread...)
		in.release()
	}
	space := in.unread[len(in.unread):cap(in.unread)]
	n, err := source.Read(space)
	in.unread, in.filled = in.unread[:len(in.unread)+n], n == len(space)
	if n > 0 {
		return nil // an error shows again at the next read
	}
	return err
}

// rest gives up the buffers of an inbox that has nothing unread.
func (in *inbox) rest() {
	in.unread = nil
	if in.release(); in.idle != nil {
		idleBuffers.Put(in.idle)
		in.idle = nil
	}
}

func (in *inbox) release() {
	if in.busy != nil {
		busyBuffers.Put(in.busy)
		in.busy = nil
		in.budget.Add(-busyBuffer)
	}
}
