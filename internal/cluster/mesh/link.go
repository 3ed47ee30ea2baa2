package mesh

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	probePause = time.Second
	// longestSilence is how long a node that has stopped answering is taken to be there.
	longestSilence = 5
)

// Link is one connection to another node: a pipe for control, and one for each level's lane.
// If any of them fails they all end, and the next link starts by telling all anew.
type Link struct {
	Peer   *Peer
	Opened time.Time

	node     *Node
	epoch    uint64
	pipes    []*pipe
	ctx      context.Context
	fail     context.CancelCauseFunc
	tasks    sync.WaitGroup
	sessions SessionLink
	notes    cluster.NoteReader // nil without a shortcut

	heard  atomic.Bool // since the last probe
	inStep atomic.Bool // all the other node's subscriptions and sessions have arrived

	digest   atomic.Pointer[digest] // the last that it has sent
	digested chan struct{}

	room    backpressure
	streams streams
	outgoing
}

func newLink(p *Peer, epoch uint64) *Link {
	l := &Link{node: p.node, Peer: p, epoch: epoch, Opened: time.Now(), outgoing: newOutgoing(), digested: make(chan struct{}, 1)}
	l.room.here, l.room.filled = map[route]*message.Message{}, make(chan struct{}, 1)
	l.streams.open, l.streams.accepted = map[uint64]*stream{}, make(chan net.Conn, 32)
	l.ctx, l.fail = context.WithCancelCause(p.ctx)
	subject := p.subject()
	for i, c := range p.node.mesh.channels {
		l.pipes = append(l.pipes, newPipe(l.ctx, l.fail, epoch, func(frame []byte) error { return c.conn.Publish(subject, frame) }, &p.traffic[i]))
	}
	p.current.Store(l)
	return l
}

// Context ends with the link.
func (l *Link) Context() context.Context { return l.ctx }

// Go runs a task, for which the link waits when it ends.
func (l *Link) Go(task func()) { l.tasks.Go(task) }

// Lagging tells whether the other node has been too slow for clients to wait for it.
func (l *Link) Lagging() bool { return l.lagging.Load() }

// run returns when the link has failed, and all its work has ended.
func (l *Link) run() {
	if shortcut := l.node.options.Shortcut; shortcut != nil {
		l.notes = shortcut.Meet(neighbor{l})
		defer l.notes.Parted()
	}
	l.sessions = l.node.sessions.Open(l)
	for level, pipe := range l.pipes[1:] {
		lane := newLane(l, level, pipe)
		l.Go(func() { l.fail(lane.run()) })
	}
	l.node.addLink(l)
	l.introduce()
	l.Go(func() { l.fail(l.write()) })
	l.Go(func() { l.fail(l.read()) })
	l.Go(l.repair)
	l.Go(l.watchRoom)
	l.fail(l.watch())
	l.node.removeLink(l)
	l.tasks.Wait()
	l.sessions.Close()
}

// watch counts ticks and not time, so that a pause of this process blames no other.
func (l *Link) watch() error {
	ticker := time.NewTicker(tickPause)
	defer ticker.Stop()
	for ticks, silent := 1, 0; ; ticks++ {
		select {
		case <-ticker.C:
		case <-l.ctx.Done():
			return nil
		}
		if !l.Peer.reachable() {
			return errors.New("its routes have closed")
		}
		if ticks%int(probePause/tickPause) != 0 {
			continue
		}
		if silent++; l.heard.Swap(false) {
			silent = 0
		} else if silent >= longestSilence {
			return fmt.Errorf("it has been silent for %v", longestSilence*probePause)
		}
		for _, pipe := range l.pipes {
			pipe.probe()
		}
	}
}
