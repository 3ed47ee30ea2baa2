package replica

import (
	"errors"
	"fmt"

	"github.com/priomq/priomq/internal/cluster/replica/consensus"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
)

// Status is this node's part in the cluster at one moment.
type Status struct {
	Leader string // or ""
	// Quorum holds through an election, until the node gives up waiting for one.
	Quorum, CaughtUp bool
	Lag              uint64
	Voters           []string // as the log has them, which may differ from the config
}

// Status asks no other node.
func (r *Replica) Status() Status {
	s := Status{Leader: r.log.Leader(), Lag: r.log.Lag(), Voters: r.log.Voters()}
	r.mu.Lock()
	defer r.mu.Unlock()
	s.Quorum = !r.quorum.lost && (r.quorum.joined || s.Leader != "")
	s.CaughtUp = r.quorum.joined && r.importer.done()
	return s
}

// Members asks the other nodes how far they are, for up to half a second.
func (r *Replica) Members() []consensus.Member { return r.log.Members() }

// Knows tells whether a node is a member, or has been one and is not wholly removed.
func (r *Replica) Knows(node string) bool {
	_, known := r.machine().Node(node)
	return known || r.log.IsMember(node)
}

// RemoveMember takes an offline node out of the cluster, and ends its clients' connections.
// A successor, unless "", is a follower that gets its vote.
func (r *Replica) RemoveMember(node, successor string) error {
	if !r.available.Load() { // the imports may wait for this
		return fmt.Errorf("%w: %s", ErrUnconfirmed, noQuorumReason)
	}
	if successor != "" || r.log.IsMember(node) {
		if err := r.log.Remove(node, successor); errors.Is(err, consensus.ErrNoLeader) {
			return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
		} else if err != nil {
			return err
		}
	}
	last, _ := r.machine().Node(node)
	if err := r.carryOut(r.ctx, &machine.Down{Node: node, Run: last.Run, Forget: true}); !errors.Is(err, errStale) {
		return err
	}
	return nil // the log does not know that run
}
