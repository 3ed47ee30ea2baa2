package admin

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"text/tabwriter"
)

// Cluster fetches the members.
func (c Client) Cluster(ctx context.Context) (cluster Cluster, err error) {
	if err = c.call(ctx, http.MethodGet, clusterPath, &cluster); err == nil && cluster.Node == "" {
		err = c.stranger("with no node")
	}
	return cluster, err
}

// RemoveMember takes an offline node out of the cluster. A successor, unless "", gets its vote.
func (c Client) RemoveMember(ctx context.Context, name, successor string) (r MemberRemoval, err error) {
	if err = c.call(ctx, http.MethodDelete, membersPath+url.PathEscape(name)+"?successor="+url.QueryEscape(successor), &r); err == nil && r.Name != name {
		err = c.stranger("without confirming")
	}
	return r, err
}

// Print writes the members as a table, for a terminal.
func (c Cluster) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if c.Replication == nil {
		fmt.Fprintf(w, "node %s, in a cluster without voters\n", plain(c.Node))
	} else {
		fmt.Fprintf(w, "node %s, in a replicated cluster\n", plain(c.Node))
		c.Replication.summarize(w)
	}
	members := newTable("NODE", "ROLE", "STATE", "LAG", "QUEUED", "ID")
	for _, m := range c.Members {
		state, lag := "DOWN", absent
		if m.Reachable {
			state = "up"
		}
		if m.Reachable && m.Role != "" {
			lag = strconv.FormatInt(m.Lag, 10)
		}
		members.add(plain(m.Name), plain(m.Role), state, lag, m.Queued, plain(m.ID))
	}
	members.print(w)
	return w.Flush()
}

func (r *Replication) summarize(w io.Writer) {
	if fmt.Fprintln(w, r); r.trouble() != "" {
		fmt.Fprintln(w, strings.ToUpper(r.trouble()))
	}
}

// Print writes the confirmation, and what is left to do.
func (r MemberRemoval) Print(out io.Writer) error {
	lines := []string{"removed " + plain(r.Name)}
	if r.Successor != "" {
		lines[0] += ", and gave its vote to " + plain(r.Successor)
	}
	if len(r.Voters) > 0 {
		lines = append(lines, fmt.Sprintf("the voters are %s, of which %d may fail", plainList(r.Voters), (len(r.Voters)-1)/2))
	}
	if len(r.Unconfirmed) > 0 {
		lines = append(lines, fmt.Sprintf(`not confirmed by %s; if "priomq cluster" there still lists it, remove it there too`, plainList(r.Unconfirmed)))
	}
	_, err := fmt.Fprintln(out, strings.Join(lines, "\n"))
	return err
}

func plainList(names []string) string {
	var safe []string
	for _, name := range names {
		safe = append(safe, plain(name))
	}
	return strings.Join(safe, ", ")
}
