package integration

import (
	"strings"
	"testing"
)

const threeVoters = "voters: [n0, n1, n2]"

// startReplicated runs nodes of which the first three vote, and returns once all have caught up.
func startReplicated(t *testing.T, count int, yaml string) nodes {
	t.Helper()
	c := newCluster(t, count, yaml)
	for _, n := range c {
		n.configureNode(yaml, threeVoters)
	}
	c.startTogether()
	return c
}

// startTogether is start for nodes that wait for each other before they are ready.
func (c nodes) startTogether() {
	c[0].t.Helper()
	for _, n := range c {
		n.spawn()
	}
	for _, n := range c {
		n.awaitReady()
	}
	c.awaitQuorum()
}

// awaitQuorum waits until the running nodes are connected, and have caught up.
func (c nodes) awaitQuorum() {
	c[0].t.Helper()
	c.awaitConnected()
	for _, n := range c {
		if n.running() {
			eventually(n.t, n.name+" has a quorum", n.hasQuorum)
		}
	}
}

func (n *clusterNode) hasQuorum() (yes bool) {
	for _, line := range n.log.find(fields{}) {
		text, _ := line["message"].(string)
		if gained := strings.HasPrefix(text, "this node has a quorum"); gained || strings.HasPrefix(text, "no quorum") || strings.HasPrefix(text, "the other nodes took") {
			yes = gained
		}
	}
	return yes
}

// leader returns the index of the leader that the first running node has last heard of.
func (c nodes) leader() int {
	c[0].t.Helper()
	for _, n := range c {
		if lines := n.log.find(fields{"message": "the cluster has a leader"}); n.running() && len(lines) > 0 {
			for i, other := range c {
				if lines[len(lines)-1]["node"] == other.name {
					return i
				}
			}
		}
	}
	c[0].t.Fatal("no node knows of a leader")
	return 0
}
