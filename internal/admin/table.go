package admin

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

const (
	absent      = "-"
	longestCell = 64
)

// table is a heading and its rows. One without rows is not printed.
type table [][]string

func newTable(heading ...string) table { return table{heading} }

func (t *table) add(cells ...any) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = fmt.Sprint(cell)
	}
	*t = append(*t, row)
}

func (t table) print(w io.Writer) {
	if len(t) > 1 {
		fmt.Fprintln(w)
		for _, row := range t {
			fmt.Fprintln(w, strings.Join(row, "\t"))
		}
	}
}

// Print writes the report as tables, for a terminal.
func (r Report) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	r.Totals.summarize(w)
	for _, t := range []table{
		r.Totals.levelTable(), r.Totals.dropTable(), r.Totals.bridgeTable(), r.Totals.nodeTable(), r.Totals.problemTable(),
		r.Totals.multicastTable(), r.Totals.hotTopicTable(), r.groupTable(), r.Totals.overrunTable(), r.sessionTable("away"),
	} {
		t.print(w)
	}
	if next := r.Offset + len(r.Sessions); next < r.Total {
		fmt.Fprintf(w, "\n%d more of %d sessions follow; see them with --offset %d\n", r.Total-next, r.Total, next)
	}
	return w.Flush()
}

func (t Totals) summarize(w io.Writer) {
	fmt.Fprintf(w, "priomq %s, up %v\n", plain(t.Version), seconds(t.UptimeSeconds).Round(time.Second))
	if t.Node != "" {
		fmt.Fprintf(w, "node %s, in a cluster of %d\n", plain(t.Node), 1+len(t.Nodes))
	}
	if t.Replication != nil {
		t.Replication.summarize(w)
	}
	fmt.Fprintf(w, "%d connected, %d away, %d subscriptions, %d retained, %d failed logins\n",
		t.Connections, t.OfflineSessions, t.Subscriptions, t.Retained, t.LoginFailures)
	fmt.Fprintf(w, "queues hold %s of %s, the store %s\n", roughSize(t.QueueMemoryBytes), roughSize(t.QueueMemoryLimitBytes), roughSize(t.StoredBytes))
	if !t.StorageHealthy {
		fmt.Fprintln(w, "THE STORE CANNOT WRITE TO ITS DISK")
	}
	if t.StorageDamaged > 0 {
		fmt.Fprintf(w, "DAMAGED RECORDS OR PAGES OF THE STORE WERE SKIPPED: %d; the log names them\n", t.StorageDamaged)
	}
}

func (t Totals) levelTable() table {
	levels := newTable("LEVEL", "RECEIVED", "SENT", "QUEUED", "BACKLOG", "DROPPED", "WAIT P50", "WAIT P99")
	for _, l := range t.Levels {
		var dropped int64
		for _, n := range l.Dropped {
			dropped += n
		}
		levels.add(plain(l.Name), l.Received, l.Sent, l.QueuedMessages, roughSize(l.QueuedBytes), dropped,
			waitQuantile(0.5, l.WaitBuckets, t.WaitBoundsSeconds), waitQuantile(0.99, l.WaitBuckets, t.WaitBoundsSeconds))
	}
	return levels
}

func (t Totals) dropTable() table {
	drops := newTable("DROPPED", "LEVEL", "REASON")
	for _, l := range t.Levels {
		for _, reason := range slices.Sorted(maps.Keys(l.Dropped)) {
			if n := l.Dropped[reason]; n > 0 {
				drops.add(n, plain(l.Name), plain(reason))
			}
		}
	}
	return drops
}

// sessionTable writes offline in place of the address of a client that is not connected.
// The word is the caller's, because scripts may look for the "away" of priomq status.
func (p Page) sessionTable(offline string) table {
	sessions := newTable("CLIENT", "USER", "FROM", "BACKLOG", "QUEUED", "IN FLIGHT", "LINK", "RTT", "DROPPED", "PACING")
	for _, s := range p.Sessions {
		from := offline
		if s.Online {
			from = plain(s.Remote)
		}
		sessions.add(slices.Concat([]any{plain(s.ID), plain(s.User), from}, s.cells(s.Online), []any{plain(s.Pacing)})...)
	}
	return sessions
}

// cells fills the columns from BACKLOG to DROPPED.
func (b Backlog) cells(online bool) []any {
	flight, link, roundTrip := strconv.Itoa(b.InFlight), absent, absent
	if online {
		flight = fmt.Sprintf("%d/%d", b.InFlight, b.Window)
	}
	if b.LinkRate > 0 {
		link = roughSize(b.LinkRate) + "/s"
	}
	if b.RoundTripSeconds > 0 {
		roundTrip = fmt.Sprintf("%.2fms", 1000*b.RoundTripSeconds)
	}
	return []any{roughSize(b.QueuedBytes), messagesByLevel(b.Levels), flight, link, roundTrip, b.Dropped}
}

func messagesByLevel(queues []Queue) string {
	var parts []string
	for _, queue := range queues {
		if queue.Messages > 0 {
			parts = append(parts, fmt.Sprintf("%s:%d", plain(queue.Name), queue.Messages))
		}
	}
	if len(parts) == 0 {
		return "0"
	}
	return strings.Join(parts, " ")
}

// waitQuantile names the bucket in which a quantile lies, which is all that is known of it.
func waitQuantile(quantile float64, buckets []int64, bounds []float64) string {
	var total, below int64
	for _, n := range buckets {
		total += n
	}
	if total <= 0 || len(bounds) == 0 || len(buckets) != len(bounds)+1 {
		return absent
	}
	for i, bound := range bounds {
		if below += buckets[i]; float64(below) >= quantile*float64(total) {
			return "<" + seconds(bound).String()
		}
	}
	return ">" + seconds(bounds[len(bounds)-1]).String()
}

func seconds(s float64) time.Duration {
	return time.Duration(s * float64(time.Second)).Round(time.Microsecond)
}

func roughSize(bytes int64) string {
	size, prefixes := float64(bytes), "KMGTPE"
	if bytes < 1024 {
		return fmt.Sprintf("%dB", bytes)
	}
	for size /= 1024; size >= 1024; size /= 1024 {
		prefixes = prefixes[1:]
	}
	return fmt.Sprintf("%.1f%ciB", size, prefixes[0])
}

// plain makes a client's text safe to print: quoted and escaped if it could act
// on a terminal or pass for another column, and cut if it is long.
func plain(text string) string {
	if text == "" {
		return absent
	}
	start := fmt.Sprintf("%.*s", longestCell, text)
	switch quoted := strconv.Quote(start); {
	case start != text:
		return quoted + "..."
	case quoted != `"`+text+`"` || strings.Contains(text, " ") || text == absent:
		return quoted
	default:
		return text
	}
}

// Print writes the confirmation as a line, for a terminal.
func (d Disconnection) Print(out io.Writer) error {
	_, err := fmt.Fprintln(out, "disconnected", plain(d.ID))
	return err
}
