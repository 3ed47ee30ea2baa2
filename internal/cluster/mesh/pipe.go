package mesh

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/priomq/priomq/internal/cluster"
)

const (
	// chunkSize cuts a message of any size to what NATS carries well.
	chunkSize = 64 << 10
	// pipeWindow is how far a writer may be ahead of its reader. What waits beyond it
	// stays in a queue, under its budget.
	pipeWindow = 512 << 10
	// A frame is its link's epoch, the bytes sent before it, the bytes read the other way, and then data.
	frameHeader = 24
)

var errGap = errors.New("a route broke, and data was lost with it")

// pipe is a byte stream in both directions over NATS, which delivers in order and
// at most once. It never repairs a loss: it fails, and the sessions above it send
// again what was not acknowledged. One goroutine may read while another writes.
type pipe struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	epoch   uint64
	publish func(frame []byte) error
	traffic *traffic

	mu       sync.Mutex
	frame    []byte
	sent     uint64
	credited uint64 // what the other end has read
	received uint64
	read     uint64
	reported uint64 // the last value of read that was sent
	unread   [][]byte

	readable, writable chan struct{}
}

// traffic counts the bytes of one channel to one node.
type traffic struct{ sent, received atomic.Int64 }

func newPipe(ctx context.Context, fail context.CancelCauseFunc, epoch uint64, publish func([]byte) error, counts *traffic) *pipe {
	return &pipe{ctx: ctx, fail: fail, epoch: epoch, publish: publish, traffic: counts, readable: make(chan struct{}, 1), writable: make(chan struct{}, 1)}
}

// await lets go of mu until an event.
func (p *pipe) await(event chan struct{}) error {
	p.mu.Unlock()
	defer p.mu.Lock()
	select {
	case <-event:
		return nil
	case <-p.ctx.Done():
		return context.Cause(p.ctx)
	}
}

// send is called with mu held, which keeps the frames in order.
func (p *pipe) send(data []byte) error {
	p.frame = p.frame[:0]
	for _, field := range [...]uint64{p.epoch, p.sent, p.read} {
		p.frame = binary.BigEndian.AppendUint64(p.frame, field)
	}
	p.frame = append(p.frame, data...)
	p.sent, p.reported = p.sent+uint64(len(data)), p.read
	p.traffic.sent.Add(int64(len(data)))
	return p.publish(p.frame)
}

func (p *pipe) Write(data []byte) (n int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for n < len(data) && err == nil {
		if p.sent-p.credited >= pipeWindow {
			err = p.await(p.writable)
			continue
		}
		chunk := data[n:min(n+chunkSize, len(data))]
		err, n = p.send(chunk), n+len(chunk)
	}
	return n, err
}

func (p *pipe) Read(into []byte) (n int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.unread) == 0 {
		if err := p.await(p.readable); err != nil && len(p.unread) == 0 {
			return 0, err
		}
	}
	for len(p.unread) > 0 && n < len(into) {
		copied := copy(into[n:], p.unread[0])
		if n, p.unread[0] = n+copied, p.unread[0][copied:]; len(p.unread[0]) == 0 {
			p.unread[0], p.unread = nil, p.unread[1:]
		}
	}
	if p.read += uint64(n); p.read-p.reported >= pipeWindow/4 {
		err = p.send(nil)
	}
	return n, err
}

// arrive takes a frame from the other end. It never waits.
func (p *pipe) arrive(frame []byte) {
	if len(frame) < frameHeader || binary.BigEndian.Uint64(frame) != p.epoch {
		return
	}
	offset, credit, data := binary.BigEndian.Uint64(frame[8:]), binary.BigEndian.Uint64(frame[16:]), frame[frameHeader:]
	p.mu.Lock()
	defer p.mu.Unlock()
	if offset != p.received || p.received-p.read > pipeWindow+chunkSize {
		p.fail(errGap)
		return
	}
	if p.credited != credit {
		p.credited = credit
		cluster.Notify(p.writable)
	}
	if len(data) > 0 {
		p.received, p.unread = p.received+uint64(len(data)), append(p.unread, data)
		p.traffic.received.Add(int64(len(data)))
		cluster.Notify(p.readable)
	}
}

// probe sends an empty frame. It shows the other end whether the last one was lost,
// and repeats the credit.
func (p *pipe) probe() {
	p.mu.Lock()
	defer p.mu.Unlock()
	_ = p.send(nil)
}
