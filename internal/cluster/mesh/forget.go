package mesh

import "slices"

// Knows tells whether this node queues for another, or refuses it.
func (n *Node) Knows(name string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.peers[name] != nil || n.refused[name] != ""
}

// Forget drops what waits for an offline node, and queues no more for it unless it joins again.
// It returns once that is on disk, or false if the node is connected.
func (n *Node) Forget(name string) bool {
	if n.LinkTo(name) != nil {
		return false
	}
	n.mu.Lock()
	p := n.peers[name]
	delete(n.refused, name)
	if n.mu.Unlock(); p != nil {
		p.forget()
		<-p.gone
	}
	return true
}

// ForgetEverywhere is Forget on every node. It returns those that have not confirmed it, by name.
func (n *Node) ForgetEverywhere(name string) (unconfirmed []string) {
	if !n.Forget(name) {
		unconfirmed = append(unconfirmed, n.Name())
	}
	results := AskAll(n.Links(), AskTime, Call{Verb: askForget, Name: name})
	for _, p := range n.Peers() {
		if p.name != name && !results[p.current.Load()].Yes {
			unconfirmed = append(unconfirmed, p.name)
		}
	}
	slices.Sort(unconfirmed)
	return unconfirmed
}
