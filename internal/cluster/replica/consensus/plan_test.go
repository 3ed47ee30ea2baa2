package consensus

import (
	"strings"
	"testing"

	"github.com/hashicorp/raft"
)

var voters = []string{"b", "a", "c"}

// reportsOf reads ids. One that starts with "~" is far behind, and with "!" blank.
func reportsOf(ids string) map[string]report {
	all := map[string]report{}
	for id := range strings.FieldsSeq(ids) {
		r := report{ID: strings.TrimLeft(id, "~!"), Voters: voters, Blank: id[0] == '!'}
		if r.ID == id {
			r.Applied = 1000
		}
		all[nameOf(raft.ServerID(r.ID))] = r
	}
	return all
}

// serversOf reads ids. One that starts with "-" has no vote.
func serversOf(ids string) (all []raft.Server) {
	for id := range strings.FieldsSeq(ids) {
		s := raft.Server{ID: raft.ServerID(strings.TrimPrefix(id, "-"))}
		if id[0] == '-' {
			s.Suffrage = raft.Nonvoter
		}
		all = append(all, s)
	}
	return all
}

func TestOnlyAllBlankVotersFoundACluster(t *testing.T) {
	for _, c := range []struct {
		name, reports string
		want          int
	}{
		{"a", "!a/1 !b/1 !c/1", 3},
		{"a", "!a/1 !b/1 !c/1 !d/1", 3},
		{"b", "!a/1 !b/1 !c/1", 0},
		{"a", "!a/1 !b/1", 0},
		{"a", "!a/1 !b/1 c/1", 0},
		{"a", "!a/1 !b/1 !c/1 d/1", 0},
	} {
		if got := founders(c.name, voters, reportsOf(c.reports)); len(got) != c.want {
			t.Errorf("%s with %s: founders %v", c.name, c.reports, got)
		}
	}
	if got := founders("a", []string{"a", "b", "d"}, reportsOf("!a/1 !b/1 !d/1")); got != nil {
		t.Errorf("with different lists: founders %v", got)
	}
}

func TestNextChange(t *testing.T) {
	for _, c := range []struct {
		about, servers, reports string
		want                    change
	}{
		{"all is well", "a/1 b/1 c/1 -d/1", "a/1 b/1 c/1 d/1", change{}},
		{"a voter is offline", "a/1 b/1 c/1 -d/1", "a/1 b/1 d/1", change{}},
		{"a new node", "a/1 b/1 c/1", "a/1 b/1 c/1 !d/1", change{follow: "d/1"}},
		{"a blank disk", "a/1 b/1 c/1", "a/1 b/1 !c/2", change{follow: "c/2"}},
		{"it is catching up", "a/1 b/1 c/1 -c/2", "a/1 b/1 ~c/2", change{}},
		{"it has caught up", "a/1 b/1 c/1 -c/2", "a/1 b/1 c/2", change{remove: "c/1", promote: "c/2"}},
		{"the leader died in between", "a/1 b/1 -c/2", "a/1 b/1 c/2", change{promote: "c/2"}},
		{"a follower's blank disk", "a/1 b/1 c/1 -d/1 -d/2", "a/1 b/1 d/2", change{remove: "d/1"}},
		{"a replaced voter is back", "a/1 b/1 d/1 -c/1", "a/1 b/1 c/1 d/1", change{}},
		{"the successor's blank disk", "a/1 b/1 d/1 -d/2", "a/1 b/1 d/2", change{remove: "d/1", promote: "d/2"}},
		{"a follower does not fill a place", "a/1 b/1 -d/1", "a/1 b/1 d/1", change{}},
	} {
		if got := nextChange(serversOf(c.servers), voters, reportsOf(c.reports), 1000); got != c.want {
			t.Errorf("%s: got %+v, want %+v", c.about, got, c.want)
		}
	}
}
