package admin

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/priomq/priomq/internal/cluster/replica"
)

const (
	clusterPath = "/api/v1/cluster"
	membersPath = clusterPath + "/members/"
)

// Replication is this node's part in a cluster that has voters.
type Replication struct {
	Leader   string   `json:"leader"` // empty while there is none
	Quorum   bool     `json:"quorum"`
	CaughtUp bool     `json:"caught_up"`
	Lag      int64    `json:"lag"`
	Voters   []string `json:"voters"`
}

// Cluster is all nodes, as one of them sees them.
type Cluster struct {
	Node        string          `json:"node"`
	Replication *Replication    `json:"replication,omitempty"` // nil without voters
	Members     []ClusterMember `json:"members"`
}

// ClusterMember is one node. Two have the same name while a blank disk takes the place of a lost one.
type ClusterMember struct {
	Name      string `json:"name"`
	ID        string `json:"id"`   // of its disk; empty without a role
	Role      string `json:"role"` // leader, voter or follower; empty unless it holds the log
	Reachable bool   `json:"reachable"`
	Lag       int64  `json:"lag"`
	Queued    int64  `json:"queued"` // the messages that this node holds for it
}

// MemberRemoval confirms that a node is out of the cluster.
type MemberRemoval struct {
	Name        string   `json:"removed"`
	Successor   string   `json:"successor"`
	Voters      []string `json:"voters"`      // those that are left
	Unconfirmed []string `json:"unconfirmed"` // the nodes that may still queue for it
}

func (s Sources) replication() *Replication {
	if s.Replica == nil {
		return nil
	}
	r := s.Replica.Status()
	return &Replication{Leader: r.Leader, Quorum: r.Quorum, CaughtUp: r.CaughtUp, Lag: int64(r.Lag), Voters: append([]string{}, r.Voters...)}
}

// trouble says why the node cannot serve persistent sessions, or nothing.
func (r *Replication) trouble() string {
	switch {
	case r == nil || r.Quorum && r.CaughtUp:
		return ""
	case r.Quorum:
		return "this node is catching up with the cluster"
	default:
		return "no quorum: this node cannot reach a majority of the voters"
	}
}

func (r *Replication) String() string {
	quorum := "no"
	if r.Quorum {
		quorum = "yes"
	}
	return fmt.Sprintf("leader %s, quorum %s, lag %d", plain(r.Leader), quorum, r.Lag)
}

func (s scrape) replication(node string, r *Replication) {
	if r == nil {
		return
	}
	s.gauge("cluster_quorum", "1 while this node is in touch with a majority of the voters.", oneIf(r.Quorum), nil)
	s.gauge("cluster_caught_up", "1 once this node has caught up with the replicated log.", oneIf(r.CaughtUp), nil)
	s.gauge("cluster_lag_entries", "Committed entries of the log that this node has yet to apply.", r.Lag, nil)
	s.gauge("cluster_is_leader", "1 while this node leads.", oneIf(r.Leader == node), nil)
	s.gauge("cluster_voters", "Nodes that have a vote.", int64(len(r.Voters)), nil)
	for _, voter := range slices.Compact(slices.Clone(r.Voters)) {
		s.gauge("cluster_leader", "1 for the voter that this node follows.", oneIf(r.Leader == voter), prometheus.Labels{"node": voter})
	}
}

// clustered answers for a broker that is no node.
func (s *Server) clustered(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if s.sources.Node == nil {
			fail(w, http.StatusNotFound, "this broker is in no cluster; cluster.listen is not set")
			return
		}
		next(w, r)
	}
}

func (s *Server) serveCluster(w http.ResponseWriter, _ *http.Request) {
	own, others := s.sources.nodes()
	c := Cluster{Node: own, Replication: s.sources.replication()}
	if c.Replication != nil {
		for _, m := range s.sources.Replica.Members() {
			member := ClusterMember{Name: m.Name, ID: m.ID, Role: "follower", Reachable: m.Reachable, Lag: int64(m.Lag)}
			if m.Leader {
				member.Role = "leader"
			} else if m.Voter {
				member.Role = "voter"
			}
			c.Members = append(c.Members, member)
		}
	}
	for _, node := range append(others, Node{Name: own, Connected: true}) {
		i := slices.IndexFunc(c.Members, func(m ClusterMember) bool { return m.Name == node.Name })
		if i < 0 {
			i, c.Members = len(c.Members), append(c.Members, ClusterMember{Name: node.Name, Reachable: node.Connected})
		}
		for _, route := range node.Routes {
			c.Members[i].Queued += route.Queued
		}
	}
	slices.SortStableFunc(c.Members, func(a, b ClusterMember) int { return strings.Compare(a.Name, b.Name) })
	answer(w, http.StatusOK, c)
}

func (s *Server) serveMemberRemoval(w http.ResponseWriter, r *http.Request) {
	if !s.permits(w, r, "removing a node") {
		return
	}
	done := MemberRemoval{Name: strings.TrimPrefix(r.URL.Path, membersPath), Successor: r.URL.Query().Get("successor"), Voters: []string{}}
	if status, err := s.sources.removeMember(done.Name, done.Successor); err != nil {
		fail(w, status, "%v", err)
		return
	}
	done.Unconfirmed = append([]string{}, s.sources.Node.ForgetEverywhere(done.Name)...)
	if now := s.sources.replication(); now != nil {
		done.Voters = now.Voters
	}
	s.log.Info().Str("node", done.Name).Str("operator", r.RemoteAddr).Msg("an operator removed a node")
	answer(w, http.StatusOK, done)
}

// removeMember checks a removal, and takes the node out of the log if there is one.
func (s Sources) removeMember(name, successor string) (status int, err error) {
	switch {
	case name == s.Node.Name() || s.Node.LinkTo(name) != nil:
		return http.StatusConflict, fmt.Errorf("%q is running, and would join again; stop it first, and ask another node", name)
	case !s.Node.Knows(name) && (s.Replica == nil || !s.Replica.Knows(name)):
		return http.StatusNotFound, fmt.Errorf(`this node knows of none named %.100q; "priomq cluster" lists them`, name)
	case s.Replica == nil && successor != "":
		return http.StatusConflict, errors.New("without cluster.voters there is no vote to pass on; remove the node instead")
	case s.Replica == nil:
		return http.StatusOK, nil
	}
	if err = s.Replica.RemoveMember(name, successor); errors.Is(err, replica.ErrUnconfirmed) {
		return http.StatusServiceUnavailable, err
	}
	return http.StatusConflict, err
}
