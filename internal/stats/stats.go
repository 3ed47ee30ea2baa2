// Package stats counts what the broker does. Every message that is lost goes
// through Ledger.Drop.
package stats

import (
	"sync/atomic"

	"github.com/rs/zerolog"
)

// Reason says why a message was dropped.
type Reason int

// The reasons for a drop.
const (
	QueueFull Reason = iota
	MemoryFull
	Expired
	Superseded
	TooLarge
	Offline
	SessionEnded
	Rejected
	RetainedFull
	Denied
	TooDeep
	Controls
	DiskFull
	DiskFailed
	NoMember
	BadSteering
	Abandoned
	NoQuorum
	Damaged
	Hook
	EventsFull
	reasons
)

// A routine drop is one that the user asked for, and is logged more quietly.
var reasonTable = [reasons]struct {
	name, cause string
	routine     bool
}{
	QueueFull:    {"queue_full", "the subscriber is behind and this level's queue is full", false},
	MemoryFull:   {"memory_full", "limits.queue_memory is used up", false},
	Expired:      {"expired", "its expiry interval passed while it waited", true},
	Superseded:   {"superseded", "a newer one replaced or overtook it under a latest or state rule", true},
	TooLarge:     {"too_large", "it exceeds the subscriber's Maximum Packet Size", false},
	Offline:      {"offline", "QoS 0 is not kept for a subscriber that is offline", true},
	SessionEnded: {"session_ended", "the session ended before it was delivered", true},
	Rejected:     {"rejected", "the subscriber answered with an error", false},
	RetainedFull: {"retained_full", "limits.retained is used up", false},
	Denied:       {"denied", "the client has no access to that topic", false},
	TooDeep:      {"too_deep", "its topic has more levels than limits.topic_depth", false},
	Controls:     {"control_character", "its topic or a property holds a control character; see limits.allow_control_characters", false},
	DiskFull:     {"disk_full", "storage.max_size or storage.max_session is used up", false},
	NoMember:     {"no_member", "no member of its group qualifies", false},
	BadSteering:  {"malformed", "an anycast property or a report is malformed", false},
	Abandoned:    {"abandoned", "ten members of its group have left with it in hand", false},
	Hook:         {"hook", "a hook of the program that embeds the broker dropped it", true},
	EventsFull:   {"events_full", "connect and disconnect events come faster than they can be published", false},
	NoQuorum:     {"no_quorum", "this node cannot reach a majority of the voters", false},
	DiskFailed:   {"disk_failed", "the disk did not take it", false},
	Damaged:      {"damaged", "its record in the store is damaged", false},
}

func (r Reason) String() string { return reasonTable[r].name }

// Level holds the counts of one priority level.
type Level struct {
	Name      string
	Received  atomic.Int64
	Sent      atomic.Int64
	Capped    atomic.Int64 // received at this level only because of the sender's max_level
	Waits     Waits
	Dropped   [reasons]atomic.Int64
	dropLines [reasons]Throttle
}

// Ledger holds the counts of one broker. It is safe for concurrent use.
type Ledger struct {
	Levels          []Level
	PacketsReceived atomic.Int64
	RepliesSent     atomic.Int64 // control packets
	BytesReceived   atomic.Int64
	BytesSent       atomic.Int64
	UnknownLabels   atomic.Int64
	LoginFailures   atomic.Int64

	log          zerolog.Logger
	labelLines   Throttle
	capLines     Throttle
	overrunLines Throttle
}

// New returns a ledger for the named levels, most urgent first.
func New(levels []string, log zerolog.Logger) *Ledger {
	l := &Ledger{Levels: make([]Level, len(levels)), log: log}
	for i, name := range levels {
		l.Levels[i].Name = name
	}
	return l
}

// Names returns the names of the levels.
func (l *Ledger) Names() (names []string) {
	for i := range l.Levels {
		names = append(names, l.Levels[i].Name)
	}
	return names
}

// Drop counts a lost message, and logs it unless its like was logged just now.
func (l *Ledger) Drop(reason Reason, level int, client string) { l.DropMany(1, reason, level, client) }

// DropMany is Drop for several messages at once.
func (l *Ledger) DropMany(n int, reason Reason, level int, client string) {
	counts := &l.Levels[level]
	total := counts.Dropped[reason].Add(int64(n))
	if n == 0 || !counts.dropLines[reason].Allow() {
		return
	}
	severity := zerolog.WarnLevel
	if reasonTable[reason].routine {
		severity = zerolog.InfoLevel
	}
	l.log.WithLevel(severity).Str("client", client).Str("priority", counts.Name).Stringer("reason", reason).
		Int64("total", total).Msg("message dropped: " + reasonTable[reason].cause)
}

// Dropped returns the number of drops, of all levels and reasons.
func (l *Ledger) Dropped() (total int64) {
	for i := range l.Levels {
		for reason := range reasons {
			total += l.Levels[i].Dropped[reason].Load()
		}
	}
	return total
}

// Cap counts a message that its sender's max_level has lowered to a level.
func (l *Ledger) Cap(level int, client string) {
	total := l.Levels[level].Capped.Add(1)
	if l.capLines.Allow() {
		l.log.Info().Str("client", client).Str("priority", l.Levels[level].Name).Int64("total", total).
			Msg("message capped: it claims more urgency than its sender's max_level")
	}
}

// Overrun logs that a backlog has built up beyond the broker. Receipts tells whether they could mend that.
func (l *Ledger) Overrun(client string, receipts bool) {
	fix := "set rate on its listener or bridge"
	if receipts {
		fix = `set "pacing: receipts" on its listener`
	}
	if l.overrunLines.Allow() {
		l.log.Warn().Str("client", client).
			Msg("a backlog has built up beyond the broker, in a proxy or a slow client, and urgent messages wait behind it; " + fix)
	}
}

// UnknownLabel counts a priority label that names no level.
func (l *Ledger) UnknownLabel(client, label string) {
	const shown = 64
	total := l.UnknownLabels.Add(1)
	if l.labelLines.Allow() {
		l.log.Warn().Str("client", client).Str("label", label[:min(len(label), shown)]).Int64("total", total).
			Msg("priority label not understood: use a level's name, an alias or a whole number")
	}
}
