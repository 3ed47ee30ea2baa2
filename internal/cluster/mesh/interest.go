package mesh

import (
	"maps"
	"slices"
	"sync"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/router"
)

// interest is what one node's clients want of one filter.
type interest struct {
	Filter   string
	Wanted   bool
	QoS      byte                // the highest
	OnlyQoS0 bool                // the replicated log brings its subscribers the rest
	Workers  []group.Description // of a shared subscription
}

// demand counts this node's plain subscriptions, by filter and QoS.
type demand struct {
	mu     sync.Mutex
	counts map[string]byQoS
}

type byQoS [router.LoggedQoS + 1]int

// Subscribed implements router.Extension. The other nodes hear only of the first and the last at each QoS.
func (n *Node) Subscribed(filter string, qos byte, change int) {
	d := &n.demand
	d.mu.Lock()
	defer d.mu.Unlock() // only after Changed, so that the next subscriber's Sync waits for this change
	counts := d.counts[filter]
	if counts[qos] += change; counts == (byQoS{}) {
		delete(d.counts, filter)
	} else {
		d.counts[filter] = counts
	}
	if counts[qos] <= max(change, 0) {
		n.Changed(filter)
	}
}

// filters returns all that this node's clients subscribe to.
func (n *Node) filters() []string {
	shared := n.router.Groups().Filters()
	n.demand.mu.Lock()
	defer n.demand.mu.Unlock()
	return slices.AppendSeq(shared, maps.Keys(n.demand.counts))
}

func (n *Node) interest(filter string) interest {
	in := interest{Filter: filter, Workers: n.router.Groups().Describe(filter)}
	for _, w := range in.Workers {
		in.Wanted, in.QoS = true, max(in.QoS, w.QoS)
	}
	n.demand.mu.Lock()
	defer n.demand.mu.Unlock()
	counts := n.demand.counts[filter]
	for qos, count := range counts[:router.LoggedQoS] {
		if count > 0 {
			in.Wanted, in.QoS = true, byte(qos)
		}
	}
	if in.OnlyQoS0 = !in.Wanted && counts[router.LoggedQoS] > 0; in.OnlyQoS0 {
		in.Wanted = true
	}
	return in
}

// setInterest applies what the node says of one filter.
func (p *Peer) setInterest(in interest) {
	first := p.lanes[0]
	if !in.Wanted {
		first.Unsubscribe(in.Filter)
		return
	}
	if sub := first.Subscription(in.Filter); sub == nil || sub.QoS != in.QoS || sub.OnlyQoS0 != in.OnlyQoS0 {
		if _, refusal := first.Subscribe(in.Filter, router.Options{QoS: in.QoS, OnlyQoS0: in.OnlyQoS0}); refusal != nil {
			return
		}
	}
	if membership := first.Subscription(in.Filter).Membership; membership != nil {
		p.publisher.Jobs.Described(membership, in.Workers)
		p.publisher.Wakes.Flush()
	}
}

func (p *Peer) forgetAllBut(interests []interest) {
	wanted := map[string]bool{}
	for _, in := range interests {
		wanted[in.Filter] = true
	}
	for _, filter := range p.lanes[0].Filters() {
		if !wanted[filter] {
			p.lanes[0].Unsubscribe(filter)
		}
	}
}
