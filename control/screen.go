package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// mostSetAside leaves half of the packet identifiers to the messages that pass.
const mostSetAside = packetIDs / 2

// Verdict is what becomes of the next message of a level.
type Verdict int

// The verdicts.
const (
	Pass     Verdict = iota
	Delay            // it and the levels below wait, until a Wake finds another verdict
	SetAside         // it is kept, and those behind it go on; not for QoS 0
	Reject           // it is dropped as rejected
	Deny             // it is dropped as denied
)

// Outgoing is a message on its way to a connection.
type Outgoing struct {
	*message.Message
	Order uint64 // tells it from the session's other messages
	ID    uint16 // its packet identifier, if it has one
	QoS   byte   // of its delivery; for Sent, as the peer gets it
}

// Judge is the policy of a Screen. Its methods are called with the outbox locked, so they must not use it.
type Judge interface {
	// Judge may be asked about a message any number of times.
	Judge(m Outgoing, now time.Time) Verdict
	Sent(m Outgoing, now time.Time)
	// Kept tells of a message that is set aside, and stays so until Screen.Restore.
	Kept(m Outgoing, now time.Time)
}

// Screen lets a Judge decide which of an outbox's messages are sent. Those that are set
// aside keep their packet identifier, their place on disk and their share of the budgets.
type Screen struct {
	outbox *Outbox
	judge  Judge
	aside  []struct{ count, bytes int64 } // by level
	total  int64
}

// NewScreen puts a screen before an outbox that has no dispatcher, in the place of any other.
func NewScreen(o *Outbox, judge Judge) *Screen {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, fl := range o.flights.inOrder() {
		fl.aside = false
	}
	o.screen = &Screen{outbox: o, judge: judge, aside: make([]struct{ count, bytes int64 }, len(o.accounts))}
	return o.screen
}

// SetAside keeps a message in flight from being sent again. Refused tells that the peer surely has not taken it.
func (s *Screen) SetAside(id uint16, refused bool, now time.Time) {
	s.outbox.mu.Lock()
	defer s.outbox.mu.Unlock()
	if fl := s.land(id, now); fl != nil {
		fl.refused = refused
		s.keep(fl, now)
	}
}

// Reject drops a message that is in flight or set aside.
func (s *Screen) Reject(id uint16, now time.Time) {
	o := s.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	if fl := s.land(id, now); fl != nil {
		s.mark(fl, false)
		o.drop(&fl.entry, stats.Rejected)
		o.flights.remove(fl)
	}
}

// Restore queues messages that were set aside, in their old order. They go after the next Wake.
func (s *Screen) Restore(ids []uint16) {
	o := s.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	byLevel := map[int][]entry{}
	for _, id := range ids {
		if fl := o.flights.find(id); fl != nil && fl.aside {
			s.mark(fl, false)
			byLevel[fl.Level] = append(byLevel[fl.Level], fl.entry)
		}
	}
	if o.dispatcher == nil { // the next one queues all flights
		return
	}
	for _, entries := range byLevel {
		o.backlog.insert(laneResend, entries...)
	}
}

// land frees a flight's place in the window.
func (s *Screen) land(id uint16, now time.Time) *flight {
	fl := s.outbox.flights.find(id)
	if fl == nil || fl.released {
		return nil
	}
	if d := s.outbox.dispatcher; d != nil && !fl.sent.IsZero() {
		d.planner.window.Acked(now, fl.sent)
	}
	fl.sent = time.Time{}
	return fl
}

func (s *Screen) keep(fl *flight, now time.Time) {
	if !fl.aside {
		s.mark(fl, true)
		s.judge.Kept(Outgoing{fl.Message, fl.order, fl.id, fl.QoS}, now)
	}
}

func (s *Screen) mark(fl *flight, aside bool) {
	if fl.aside == aside {
		return
	}
	sign := int64(-1)
	if fl.aside = aside; aside {
		sign = 1
	}
	s.aside[fl.Level].count += sign
	s.aside[fl.Level].bytes += sign * fl.cost()
	s.total += sign
}

// count returns how many of a level's messages are set aside.
func (s *Screen) count(level int) int {
	if s == nil {
		return 0
	}
	return int(s.aside[level].count)
}

func (p *planner) verdict(e *entry, now time.Time) Verdict {
	s := p.outbox.screen
	if s == nil {
		return Pass
	}
	verdict := s.judge.Judge(Outgoing{e.Message, e.order, e.id, e.QoS}, now)
	// Without a bound, a backlog on disk would all be read into memory.
	full := s.total >= mostSetAside || s.aside[e.Level].bytes >= p.outbox.pool.levels[e.Level].Queue || p.outbox.flights.exhausted()
	if verdict == SetAside && e.id == 0 && full {
		return Delay
	}
	return verdict
}

// delays tells whether the next entry of a level has to wait for another verdict.
func (p *planner) delays(level int, now time.Time) bool {
	if p.outbox.screen == nil || p.unsent(level) > 0 {
		return false
	}
	e := p.outbox.backlog.front(level)
	return e != nil && p.verdict(e, now) == Delay
}

// divert takes the next entry of a level out of the backlog if the verdict says so.
func (p *planner) divert(next *entry, verdict Verdict, now time.Time) bool {
	if verdict == Pass || verdict == Delay {
		return false
	}
	o := p.outbox
	e, _ := o.backlog.pop(next.lane(), next.Level)
	fl := o.flights.find(e.id)
	if verdict != SetAside {
		reason := stats.Rejected
		if verdict == Deny {
			reason = stats.Denied
		}
		if o.drop(&e, reason); fl != nil {
			o.flights.remove(fl)
		}
		return true
	}
	if fl == nil {
		fl = o.flights.add(&e)
		fl.refused = true // so it may expire, and is no duplicate
		o.recordStep(fl)
	}
	o.screen.keep(fl, now)
	return true
}
