package mesh

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
)

// aloneTime is how long a node looks for its peers before it says that it has found none.
const aloneTime = 3 * time.Second

// hello is what every node tells all others.
type hello struct {
	Protocol   int
	Name, Tier string
	Instance   string // differs each time that a node starts
	Address    string
	Levels     []string
	Replicates bool `json:",omitempty"`
}

func (n *Node) sayHello() {
	text, _ := json.Marshal(hello{
		Protocol: protocol, Name: n.options.Name, Tier: n.options.Tier, Instance: n.mesh.server.ID(),
		Address: cmp.Or(n.options.Network.Advertise, n.Address()), Levels: n.options.Ledger.Names(), Replicates: n.options.Replicates,
	})
	_ = n.mesh.channels[0].conn.Publish(helloSubject, text)
}

// announce says hello now and then, and at once when NATS has found a listener.
func (n *Node) announce() {
	ticker := time.NewTicker(tickPause)
	defer ticker.Stop()
	var last time.Time
	for listeners := 0; ; {
		if now := n.mesh.server.NumRoutes(); now != listeners || time.Since(last) >= helloPause || time.Since(n.Started) < settleTime {
			n.sayHello()
			listeners, last = now, time.Now()
		}
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
	}
}

func (n *Node) heard(msg *nats.Msg) {
	var h hello
	if json.Unmarshal(msg.Data, &h) != nil || h.Name == "" {
		return
	}
	n.mesh.gate.proven.Store(true)
	if h.Name == n.options.Name {
		n.warnOfTwin(h.Name)
		return
	}
	problem := ""
	switch ours := n.options.Ledger.Names(); {
	case h.Protocol != protocol:
		problem = "its version of priomq cannot work with this one; run the same on all nodes"
	case h.Replicates != n.options.Replicates:
		problem = "only one of the two has cluster.voters; set it on every node, followers too"
	case !slices.Equal(h.Levels, ours):
		theirs, _ := json.Marshal(h.Levels)
		own, _ := json.Marshal(ours)
		problem = "its levels are " + string(theirs) + " and this node's are " + string(own) + "; give all nodes the same priority.levels"
	}
	if n.judge(h.Name, problem) {
		n.meet(h)
	}
}

// judge notes whether a node is refused, and tells whether it may join.
func (n *Node) judge(name, problem string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if problem == "" && n.peers[name] == nil && len(n.peers) >= mostNodes {
		problem = "the cluster is full"
	}
	if problem == "" {
		delete(n.refused, name)
	} else if n.refused[name] != problem && len(n.refused) < mostNodes {
		n.refused[name] = problem
		n.log.Error().Str("node", name).Msg("node refused: " + problem)
	}
	return problem == ""
}

func (n *Node) warnOfTwin(name string) {
	if n.twins.Allow() {
		n.log.Warn().Str("node", name).Msg(twinAdvice)
	}
}

func (n *Node) refuses(name string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.refused[name] != ""
}

// warnIfAlone speaks for NATS, which is silent when the other end just hangs up.
func (n *Node) warnIfAlone() {
	select {
	case <-time.After(aloneTime):
	case <-n.ctx.Done():
		return
	}
	if peers := n.options.Network.Peers; len(peers) > 0 && n.mesh.server.NumRoutes() == 0 {
		n.log.Warn().Strs("peers", peers).Msg("no other node is in reach yet; if they run, check cluster.peers, and look in their logs for a refusal")
	}
}
