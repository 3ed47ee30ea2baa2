package mesh

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
)

// outbound is the stage of a publisher on this node. It gathers the nodes that want
// the message in hand, and gives each one copy.
type outbound struct {
	node  *Node
	names []string
	peers []*Peer
	qos   []byte
}

// NewStage implements router.Extension.
func (n *Node) NewStage() router.Stage { return &outbound{node: n} }

// Offer implements router.Recipient. The broker's own messages stay on their node.
func (p *Peer) Offer(from *router.Publisher, sub *router.Subscription, m *message.Message) {
	if m.Sender == "" || sub.OnlyQoS0 && m.QoS > 0 || !from.Jobs.Steering.Reaches(p.Tier()) {
		return
	}
	out, qos := from.Stage.(*outbound), min(m.QoS, sub.QoS) // an inbound stage does not admit a peer
	if from.MayOverlap() {
		if i := slices.Index(out.peers, p); i >= 0 {
			out.qos[i] = max(out.qos[i], qos)
			return
		}
	}
	out.names, out.peers, out.qos = append(out.names, p.name), append(out.peers, p), append(out.qos, qos)
}

// HasRoom implements router.Recipient.
func (p *Peer) HasRoom(from *router.Publisher, sub *router.Subscription, m *message.Message) bool {
	d := message.Delivery{Message: m, QoS: laneQoS(sub, m)}
	return !from.Jobs.Steering.Reaches(p.Tier()) || !p.Full(sub.Filter, m.Level) && p.Lane(m.Level).HasRoom(d, time.Now())
}

func laneQoS(sub *router.Subscription, m *message.Message) byte {
	if m.Retain {
		return m.QoS
	}
	return min(m.QoS, sub.QoS)
}

func (out *outbound) Retains(m *message.Message) bool {
	out.node.stamp(m)
	return true
}

func (*outbound) Admits(*router.Subscription, *message.Message) bool { return true }

// Finish counts only the nodes that subscribe, though every node gets a retained message.
func (out *outbound) Finish(from *router.Publisher, m *message.Message) {
	if len(out.peers) == 0 && !m.Retain {
		return
	}
	offered, accepted := from.Offered+len(out.peers), from.Accepted+len(out.peers)
	if out.node.options.Shortcut == nil {
		out.byLanes(from, m)
	} else {
		out.byShortcut(from, m)
	}
	if m.Retain || m.QoS == 0 {
		from.Offered, from.Accepted = offered, accepted
	}
	clear(out.peers)
	out.names, out.peers, out.qos = out.names[:0], out.peers[:0], out.qos[:0]
}

func (out *outbound) byShortcut(from *router.Publisher, m *message.Message) {
	shortcut, steering := out.node.options.Shortcut, &from.Jobs.Steering
	if m.Retain || m.QoS > 0 || m.Lossless || steering.Tier != "" || steering.Key() != "" {
		shortcut.Yield(m, func() { out.byLanes(from, m) })
	} else {
		shortcut.Carry(m, out.names, func(i int) { out.peers[i].push(from, m, 0) })
	}
}

func (out *outbound) byLanes(from *router.Publisher, m *message.Message) {
	if !m.Retain {
		for i, p := range out.peers {
			p.push(from, m, out.qos[i])
		}
	} else if m.Sender != "" {
		awaited := from.Awaited
		for _, p := range out.node.Peers() {
			from.Awaited = awaited && slices.Contains(out.peers, p) // only those were waited for
			p.push(from, m, m.QoS)
		}
		from.Awaited = awaited
	}
}

func (p *Peer) push(from *router.Publisher, m *message.Message, qos byte) {
	from.Push(p.Lane(m.Level), message.Delivery{Message: m, QoS: qos}, m.Received)
}

// inbound is the stage for messages from another node, which has served the groups and the other nodes.
type inbound struct {
	node *Node
	// The message in hand has crossed below its own QoS, as its node knew of no subscriber here that wants more.
	lowered bool
}

func (in *inbound) Retains(m *message.Message) bool { return !in.node.outdated(m) }

func (in *inbound) Admits(sub *router.Subscription, m *message.Message) bool {
	return sub.Watches() || sub.Session() != nil && (!in.lowered || !in.node.sessions.BringsBetter(sub, m))
}

func (*inbound) Finish(*router.Publisher, *message.Message) {}

// relay routes a delivery that has come down a lane.
func relay(lane *router.Client, d message.Delivery, id uint16) *store.Commit {
	return lane.Receive(d, id, func() {
		// A subscriber that has come since cannot be promised more than the hop gave.
		in := lane.Stage.(*inbound)
		lane.PublishedQoS = d.Message.QoS
		if in.lowered = !d.Message.Retain && d.QoS < d.Message.QoS; in.lowered {
			d.Message.QoS = d.QoS
		}
		switch {
		case d.Via == nil:
			lane.Route(d.Message, false)
		case d.Via.Share == "":
			lane.Backfill(d.Message)
		default:
			lane.Jobs.Accept(d)
		}
	})
}

// inlet routes what has come by a shortcut.
type inlet struct {
	node      *Node
	publisher *router.Publisher
}

func (n neighbor) NewInlet() cluster.Inlet { return inlet{n.link.node, n.link.node.NewInbound()} }

// NewInbound returns a publisher for messages that have come from another node by some other way than the lanes.
func (n *Node) NewInbound() *router.Publisher {
	p := n.router.NewPublisher()
	p.Stage = &inbound{node: n}
	p.SkipLog()
	return p
}

func (in inlet) Relay(m *message.Message) {
	in.node.options.Ledger.Levels[m.Level].Received.Add(1)
	in.publisher.Announce(m)
}

func (in inlet) Flush() { in.publisher.Wakes.Flush() }
