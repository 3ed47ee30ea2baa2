package mesh

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/router"
)

const openTime = 2 * time.Second

// A greeting opens or closes a link: its kind, whether the sender's lanes are new, and the epoch.
const (
	greetOpen = iota
	greetAccept
	greetClose
	greetingSize = 10 // shorter than any frame
)

type greeting struct {
	kind  byte
	fresh bool
	epoch uint64
}

// Peer is another node. It outlives its links, of which the node with the lesser name opens each.
type Peer struct {
	node      *Node
	name      string
	tier      atomic.Pointer[string]
	lanes     []*router.Client // by level
	workers   *group.Worker
	publisher *router.Publisher // moves its jobs, for the goroutine that reads its updates
	fresh     bool              // its lanes are new, so it must forget the QoS 2 exchanges of earlier ones
	traffic   []traffic
	received  []atomic.Int64 // messages, by level
	greetings chan greeting
	current   atomic.Pointer[Link]
	ctx       context.Context
	forget    context.CancelFunc
	gone      chan struct{} // closed once it is no longer among the peers

	mu       sync.Mutex
	since    time.Time // when it last came or went
	connects int64
	instance string // the process that has the name; empty until one is heard
	rivalled bool   // another has claimed the name since that one last spoke
	address  string
	subs     []*nats.Subscription
	ended    bool
}

func newPeer(n *Node, name, tier string) *Peer {
	p := &Peer{
		node: n, name: name, since: time.Now(), greetings: make(chan greeting, 8), gone: make(chan struct{}),
		traffic: make([]traffic, len(n.mesh.channels)), received: make([]atomic.Int64, n.levels),
	}
	p.ctx, p.forget = context.WithCancel(n.ctx)
	p.fresh = !p.openLanes(tier)
	return p
}

// run keeps a link open, until this node stops or the other is removed or has been offline for too long.
func (p *Peer) run() {
	n := p.node
	defer p.forget()
	for p.ctx.Err() == nil && time.Since(p.status().Since) < n.options.Remember {
		if l, theirs := p.open(); l != nil {
			p.serve(l, theirs)
		} else if p.ctx.Err() == nil && !p.reachable() {
			p.redial()
		}
	}
	p.mu.Lock()
	p.unsubscribe()
	p.ended, p.address = true, ""
	p.mu.Unlock()
	keep := n.ctx.Err() != nil
	if p.closeLanes(keep); !keep {
		p.redial()
		_ = n.router.Sync() // the store reports a failure
		cause := "it has been offline for cluster.forget_after"
		if p.ctx.Err() != nil {
			cause = "an operator has removed it"
		}
		n.log.Warn().Str("node", p.name).Msg("node forgotten, with what waited for it: " + cause)
	}
}

func (p *Peer) redial() {
	p.mu.Lock()
	address := p.address
	p.mu.Unlock()
	if err := p.node.mesh.redial(p.name, address); err != nil {
		p.node.log.Warn().Str("node", p.name).Err(err).Msg("cannot dial a lost node; add it to cluster.peers")
	}
}

// hear follows a node through its restarts. While one instance is in reach, another with its name is ignored.
func (p *Peer) hear(h hello) {
	n, held := p.node, p.reachable()
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.ended:
	case h.Instance == p.instance:
		if p.rivalled {
			n.warnOfTwin(p.name)
		}
		p.rivalled = false
	case held:
		p.rivalled = true
	default:
		p.unsubscribe()
		p.instance, p.rivalled, p.address = h.Instance, false, n.mesh.locate(h.Instance, h.Address)
		if l := p.current.Load(); l != nil {
			l.fail(errors.New("it has restarted"))
		}
		if *p.tier.Swap(&h.Tier) != h.Tier {
			p.lanes[0].SetUser(h.Tier)
		}
		for i, c := range n.mesh.channels {
			// It fails only once the node is closing.
			if sub, err := c.conn.Subscribe(subjectOf(h.Instance, n.mesh.server.ID()), func(msg *nats.Msg) { p.arrive(i, msg.Data) }); err == nil {
				p.subs = append(p.subs, sub)
			}
		}
		n.sayHello()
	}
}

func (p *Peer) unsubscribe() {
	for _, sub := range p.subs {
		_ = sub.Unsubscribe()
	}
	p.subs = nil
}

func (p *Peer) arrive(channel int, data []byte) {
	l := p.current.Load()
	if len(data) != greetingSize {
		if l != nil {
			l.heard.Store(true)
			l.arrive(channel, data)
		} else if channel == 0 && len(data) >= frameHeader {
			// The close was lost with a route, as happens to a frozen node, which still uses the link.
			p.send(greeting{kind: greetClose, epoch: binary.BigEndian.Uint64(data)})
		}
		return
	}
	g := greeting{data[0], data[1] == 1, binary.BigEndian.Uint64(data[2:])}
	if l != nil && (g.kind == greetOpen || g.kind == greetClose && g.epoch == l.epoch) {
		l.fail(errors.New("the other node has closed the link"))
	}
	if g.kind != greetClose {
		select {
		case p.greetings <- g:
		default: // it is sent again
		}
	}
}

// greet is only for the goroutine of run, which owns fresh.
func (p *Peer) greet(kind byte, epoch uint64) { p.send(greeting{kind, p.fresh, epoch}) }

func (p *Peer) send(g greeting) {
	data := []byte{g.kind, 0}
	if g.fresh {
		data[1] = 1
	}
	_ = p.node.mesh.channels[0].conn.Publish(p.subject(), binary.BigEndian.AppendUint64(data, g.epoch))
}

func (p *Peer) subject() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return subjectOf(p.node.mesh.server.ID(), p.instance)
}

// reachable asks NATS whether the node listens to this one, on every channel.
func (p *Peer) reachable() bool { return p.node.mesh.reaches(p.subject()) && !p.node.refuses(p.name) }

// open makes one attempt at a link, and returns it with the other node's greeting, or nil.
func (p *Peer) open() (*Link, greeting) {
	ctx, cancel := context.WithTimeout(p.ctx, openTime)
	defer cancel()
	if p.node.options.Name > p.name {
		g, ok := p.await(ctx, func(g greeting) bool { return g.kind == greetOpen })
		if !ok || !Poll(ctx, p.reachable) {
			return nil, g
		}
		l := newLink(p, g.epoch)
		p.greet(greetAccept, g.epoch)
		return l, g
	}
	if !Poll(ctx, p.reachable) {
		return nil, greeting{}
	}
	l := newLink(p, rand.Uint64())
	p.greet(greetOpen, l.epoch)
	g, ok := p.await(ctx, func(g greeting) bool { return g.kind == greetAccept && g.epoch == l.epoch })
	if !ok {
		l.fail(ctx.Err())
		return nil, g
	}
	return l, g
}

// await returns the newest greeting that is wanted.
func (p *Peer) await(ctx context.Context, wanted func(greeting) bool) (greeting, bool) {
	for {
		select {
		case g := <-p.greetings:
			if wanted(g) && len(p.greetings) == 0 {
				return g, true
			}
		case <-ctx.Done():
			return greeting{}, false
		}
	}
}

func (p *Peer) serve(l *Link, theirs greeting) {
	n := p.node
	for level := 0; theirs.fresh && level < n.levels; level++ {
		p.lanes[level].ForgetUnreleased()
	}
	p.changed(1)
	l.run()
	p.fresh = p.fresh && !l.inStep.Load()
	p.greet(greetClose, l.epoch)
	p.current.Store(nil)
	p.publisher.Jobs.Disconnected(p.workers)
	p.publisher.Wakes.Flush()
	if p.changed(0); n.ctx.Err() == nil && l.inStep.Load() {
		n.log.Warn().Str("node", p.name).Msg("node lost, and its QoS 1 and 2 messages are kept for it: " + context.Cause(l.ctx).Error())
	}
}

func (p *Peer) changed(connects int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.since, p.connects = time.Now(), p.connects+connects
}
