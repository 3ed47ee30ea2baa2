package consensus

import (
	"maps"
	"slices"

	"github.com/hashicorp/raft"
)

// nearlyCurrent is how many entries a node may be behind, and still be given a vote.
const nearlyCurrent = 64

// founders returns the voters of a new cluster, if this node is to found one. All of them must
// be there, and no node may have a log: two blank disks beside a lost third would start a second history.
func founders(name string, voters []string, reports map[string]report) (servers []raft.Server) {
	if name != slices.Min(voters) {
		return nil
	}
	for _, r := range reports {
		if !r.Blank {
			return nil
		}
	}
	sorted := slices.Sorted(slices.Values(voters))
	for _, voter := range sorted {
		r, here := reports[voter]
		if !here || !slices.Equal(slices.Sorted(slices.Values(r.Voters)), sorted) {
			return nil
		}
		servers = append(servers, raft.Server{ID: raft.ServerID(r.ID), Address: raft.ServerAddress(r.ID)})
	}
	return servers
}

// change is a list of steps, in the order of its fields. An empty id leaves one out.
type change struct {
	follow, remove, promote raft.ServerID
}

// nextChange admits a node that is no member as a follower. Once it has caught up, it takes the place of
// a lost disk with its name, or an empty place among the voters if the config names it for one.
func nextChange(servers []raft.Server, voters []string, reports map[string]report, committed uint64) (c change) {
	for _, name := range slices.Sorted(maps.Keys(reports)) {
		id := raft.ServerID(reports[name].ID)
		own := slices.IndexFunc(servers, func(s raft.Server) bool { return s.ID == id })
		if own < 0 {
			return change{follow: id}
		}
		if !isCurrent(reports[name], committed) {
			continue
		}
		lost := slices.IndexFunc(servers, func(s raft.Server) bool { return s.ID != id && nameOf(s.ID) == name })
		if lost >= 0 {
			c.remove = servers[lost].ID
		}
		inherits := lost >= 0 && isVoter(servers[lost])
		if !isVoter(servers[own]) && (inherits || slices.Contains(voters, name) && countVoters(servers) < len(voters)) {
			c.promote = id
		}
		if c != (change{}) {
			break
		}
	}
	return c
}

func isCurrent(r report, committed uint64) bool {
	return !r.Blank && r.Applied+nearlyCurrent >= committed
}

func isVoter(s raft.Server) bool { return s.Suffrage == raft.Voter }

func countVoters(servers []raft.Server) (n int) {
	for _, s := range servers {
		if isVoter(s) {
			n++
		}
	}
	return n
}
