package consensus

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

const (
	tendPause = 200 * time.Millisecond
	// foundingTime is how long a blank node waits before it says what for.
	foundingTime = 5 * time.Second
)

// tend founds the cluster, and on the leader keeps its members in step with the nodes that are there.
func (l *Log) tend() {
	ticker := time.NewTicker(tendPause / 4)
	defer ticker.Stop()
	for warnAt := time.Now().Add(foundingTime); l.raft.LastIndex() == 0 && l.await(ticker); {
		if servers := founders(l.options.Name, l.options.Voters, l.reports()); servers != nil {
			l.note(l.raft.BootstrapCluster(raft.Configuration{Servers: servers}).Error())
		} else if !warnAt.IsZero() && time.Now().After(warnAt) {
			warnAt = time.Time{}
			l.options.Log.Warn().Strs("voters", l.options.Voters).
				Msg("replication has not started: a new cluster needs all its voters in reach, each with the same cluster.voters, and a blank node needs a majority of the others")
		}
	}
	for ticker.Reset(tendPause); l.await(ticker); {
		if l.raft.State() == raft.Leader {
			l.changing.Lock()
			committed := l.raft.CommitIndex()
			l.note(l.carryOut(nextChange(l.servers(), l.options.Voters, l.reports(), committed)))
			l.changing.Unlock()
		}
	}
}

func (l *Log) await(ticker *time.Ticker) bool {
	select {
	case <-ticker.C:
		return true
	case <-l.ctx.Done():
		return false
	}
}

func (l *Log) note(err error) {
	if err != nil && l.ctx.Err() == nil {
		l.options.Log.Warn().Err(err).Msg("the members of the cluster have not changed; this is tried again")
	}
}

func (l *Log) servers() []raft.Server { return l.raft.GetConfiguration().Configuration().Servers }

// carryOut removes before it promotes, so that the quorum never grows by a voter that is gone.
func (l *Log) carryOut(c change) error {
	for _, step := range []struct {
		id   raft.ServerID
		do   func(raft.ServerID, raft.ServerAddress, uint64, time.Duration) raft.IndexFuture
		news string
	}{
		{c.follow, l.raft.AddNonvoter, "a node follows the replicated log"},
		{c.remove, l.removeServer, "a member is removed"},
		{c.promote, l.raft.AddVoter, "a node has become a voter"},
	} {
		if step.id == "" {
			continue
		}
		if err := step.do(step.id, raft.ServerAddress(step.id), 0, changeTime).Error(); err != nil {
			return err
		}
		l.options.Log.Info().Str("node", nameOf(step.id)).Str("id", string(step.id)).Msg(step.news)
	}
	return nil
}

func (l *Log) removeServer(id raft.ServerID, _ raft.ServerAddress, after uint64, limit time.Duration) raft.IndexFuture {
	return l.raft.RemoveServer(id, after, limit)
}

// ErrNoLeader is the error of a change that needs a quorum.
var ErrNoLeader = errors.New("the cluster has no leader; bring a majority of its voters back first")

// Remove takes an offline node out of the cluster. A successor, unless "", is a follower that gets its vote.
func (l *Log) Remove(node, successor string) error {
	switch leader := l.Leader(); leader {
	case "":
		return ErrNoLeader
	case l.options.Name:
		return l.remove(node, successor)
	default:
		_, err := l.ask(leader, query{Remove: node, Successor: successor}, changeTime)
		return err
	}
}

func (l *Log) remove(node, successor string) error {
	l.changing.Lock()
	defer l.changing.Unlock()
	committed, servers, reports := l.raft.CommitIndex(), l.servers(), l.reports()
	leaving := slices.DeleteFunc(slices.Clone(servers), func(s raft.Server) bool { return nameOf(s.ID) != node })
	heir, here := reports[successor]
	follows := slices.ContainsFunc(servers, func(s raft.Server) bool { return s.ID == raft.ServerID(heir.ID) && !isVoter(s) })
	switch _, running := reports[node]; {
	case len(leaving) == 0:
		return fmt.Errorf("%q is not a member of the cluster", node)
	case running:
		return fmt.Errorf("%q is running, and would join again; stop it first", node)
	case successor == "":
	case countVoters(leaving) == 0:
		return fmt.Errorf("%q has no vote to pass on; remove it instead", node)
	case !here:
		return fmt.Errorf("%q is not in reach; start it with cluster.voters set, and try again", successor)
	case !follows:
		return fmt.Errorf("%q is a voter already, or has not joined yet; name a follower", successor)
	case !isCurrent(heir, committed):
		return fmt.Errorf("%q is still catching up; try again soon", successor)
	}
	for _, s := range leaving {
		if err := l.carryOut(change{remove: s.ID}); err != nil {
			return err
		}
	}
	return l.carryOut(change{promote: raft.ServerID(heir.ID)})
}

// Member is a node that holds the log.
type Member struct {
	Name, ID string
	Voter    bool
	Leader   bool
	// Reachable tells that it has answered this node just now. Only then is Lag known.
	Reachable bool
	Lag       uint64 // entries that it has yet to apply
}

// Members asks the other nodes, for up to half a second, and returns the members by name.
func (l *Log) Members() (members []Member) {
	committed, reports := l.raft.CommitIndex(), l.reports()
	_, leader := l.raft.LeaderWithID()
	for _, s := range l.servers() {
		m, r := Member{Name: nameOf(s.ID), ID: string(s.ID), Voter: isVoter(s), Leader: s.ID == leader}, reports[nameOf(s.ID)]
		if m.Reachable = r.ID == m.ID; m.Reachable {
			m.Lag = committed - min(r.Applied, committed)
		}
		members = append(members, m)
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.ID, b.ID) })
	return members
}

// Voters returns the names of those that have a vote now, sorted.
func (l *Log) Voters() (names []string) {
	for _, s := range l.servers() {
		if isVoter(s) {
			names = append(names, nameOf(s.ID))
		}
	}
	slices.Sort(names)
	return names
}

// IsMember tells whether a node holds the log, with a vote or without.
func (l *Log) IsMember(node string) bool {
	return slices.ContainsFunc(l.servers(), func(s raft.Server) bool { return nameOf(s.ID) == node })
}

// Lag returns how many committed entries this node has yet to apply.
func (l *Log) Lag() uint64 {
	committed := l.raft.CommitIndex()
	return committed - min(l.raft.AppliedIndex(), committed)
}
