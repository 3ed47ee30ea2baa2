package admin

import (
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"
	"time"
)

// printPage writes a heading that says which part of a list a table holds, and the table.
func printPage(out io.Writer, what string, total, offset int, rows table) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if fmt.Fprintf(w, "%s: %d", what, total); len(rows)-1 < total {
		fmt.Fprintf(w, ", of which %d are listed from --offset %d", len(rows)-1, offset)
	}
	fmt.Fprintln(w)
	rows.print(w)
	return w.Flush()
}

// whole is plain without the cut, for a text that may have to be copied.
func whole(text string) string {
	if len(text) <= longestCell {
		return plain(text)
	}
	return strconv.Quote(text)
}

// Print writes the sessions as a table, for a terminal.
func (p Page) Print(out io.Writer) error {
	return printPage(out, "sessions", p.Total, p.Offset, p.sessionTable("offline"))
}

// Print writes the session, its subscriptions and its backlog's topics as tables, for a terminal.
func (d Detail) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "session", whole(d.Session.ID))
	Page{Sessions: []Session{d.Session}}.sessionTable("offline").print(w)
	if err := w.Flush(); err != nil {
		return err
	}
	subscriptions := newTable("FILTER", "QOS", "NO LOCAL", "RETAIN AS PUBLISHED", "IDENTIFIER")
	for _, s := range d.Subscriptions.Subscriptions {
		subscriptions.add(whole(s.Filter), s.QoS, s.NoLocal, s.RetainAsPublished, s.Identifier)
	}
	if err := printPage(out, "\nsubscriptions", d.Subscriptions.Total, d.Subscriptions.Offset, subscriptions); err != nil {
		return err
	}
	b, what, topics := d.Backlog, "\ntopics in the backlog", newTable("TOPIC", "LEVEL", "MESSAGES", "PAYLOADS")
	for _, t := range b.Topics {
		topics.add(whole(t.Topic), plain(t.Level), t.Messages, roughSize(t.Bytes))
	}
	if b.Counted < b.QueuedMessages {
		what += fmt.Sprintf(", going by %d of its %d messages", b.Counted, b.QueuedMessages)
	}
	return printPage(out, what, b.Total, b.Offset, topics)
}

// Print writes the confirmation as a line, for a terminal.
func (r Removal) Print(out io.Writer) error {
	_, err := fmt.Fprintln(out, "deleted", plain(r.ID))
	return err
}

func (m *Message) payloadCell(form func(string) string) string {
	switch {
	case m == nil:
		return absent
	case m.Encoding == asBase64:
		return fmt.Sprintf("(%s, not text)", roughSize(int64(m.PayloadBytes)))
	case m.Truncated:
		return plain(m.Payload)
	default:
		return form(m.Payload)
	}
}

// Print writes the messages as a table, for a terminal.
func (p RetainedPage) Print(out io.Writer) error {
	messages := newTable("TOPIC", "LEVEL", "QOS", "SIZE", "PAYLOAD")
	for _, m := range p.Messages {
		messages.add(whole(m.Topic), plain(m.Level), m.QoS, roughSize(int64(m.PayloadBytes)), m.payloadCell(plain))
	}
	return printPage(out, "retained messages", p.Total, p.Offset, messages)
}

// Print writes the branches as a table, for a terminal.
func (p TreePage) Print(out io.Writer) error {
	branches := newTable("TOPIC", "MESSAGES", "SIZE", "PAYLOAD")
	for _, b := range p.Branches {
		branches.add(whole(b.Topic), b.Messages, roughSize(b.Bytes), b.Message.payloadCell(plain))
	}
	return printPage(out, "branches", p.Total, p.Offset, branches)
}

// Print writes the counts as a line, for a terminal.
func (d Deletion) Print(out io.Writer) error {
	_, err := fmt.Fprintf(out, "retained messages: %d deleted, %d remaining\n", d.Deleted, d.Remaining)
	return err
}

// Print writes the confirmation as a line, for a terminal.
func (p Published) Print(out io.Writer) error {
	_, err := fmt.Fprintln(out, "published", whole(p.Topic), "at level", plain(p.Level))
	return err
}

// Print writes the event as a line, for a terminal.
func (e WatchEvent) Print(out io.Writer) (err error) {
	switch m := e.Message; {
	case m != nil:
		_, err = fmt.Fprintf(out, "%s  %-6s  %s  %s\n", m.Received.Local().Format(time.TimeOnly+".000"), plain(m.Level), whole(m.Topic), m.payloadCell(whole))
	case e.Skipped > 0:
		_, err = fmt.Fprintf(out, "skipped %d messages; use a narrower filter\n", e.Skipped)
	default:
		_, err = fmt.Fprintln(out, "watching", whole(e.Watching))
	}
	return err
}
