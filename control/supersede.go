package control

import (
	"strings"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

// A state message that is sent while others wait or are in flight leaves a mark on its topic.
// The older ones of that topic are dropped when their turn comes, so no alarm waits for a search.

// stateJournal is a Journal whose marks outlive a restart. It keeps State and Received of each message.
type stateJournal interface {
	// Marks returns the stored marks, which the caller then owns, and the function that
	// stores one, or with the zero Mark removes it. That must not wait for the disk.
	Marks() (stored map[string]message.Mark, record func(key string, mark message.Mark))
}

const (
	// markOverhead is about what a mark takes beside its key.
	markOverhead = 96
	// Needless marks are looked for when as many have come as there are entries, within these bounds in bytes.
	minMarkGrowth, maxMarkGrowth = 8 << 10, 8 << 20
	// maxMarkBytes is reached only if the disk cannot be read as fast as new topics come, or during
	// an adoption. Further topics then share the mark everyTopic, which errs towards dropping.
	maxMarkBytes = 32 << 20
	everyTopic   = ""
)

// marks holds, by topic, the newest state message that a session has been sent.
type marks struct {
	newest  map[string]message.Mark
	bytes   int64 // charged to the pool
	kept    int64 // by the last pruning
	pruning bool
	record  func(key string, mark message.Mark) // nil unless they are stored
}

// markKey keeps a group's jobs apart from the other copies of a topic. No topic holds a zero byte.
func markKey(d *message.Delivery) string {
	if d.Via != nil && d.Via.Share != "" {
		return d.Topic + "\x00" + d.Via.Share
	}
	return d.Topic
}

// superseded returns the key of a mark that a delivery is older than.
func (o *Outbox) superseded(d *message.Delivery, order uint64) (key string, yes bool) {
	if d.State && o.sentStates != nil && o.sentStates.hasNewer(d) {
		return markKey(d), true
	}
	if !d.State || o.marks == nil {
		return "", false
	}
	for _, key := range [...]string{markKey(d), everyTopic} {
		// By both measures: a retained message can be queued late, and a clock can be set back.
		if mark := o.marks.newest[key]; order < mark.Order && d.Received.UnixNano() < mark.Received {
			return key, true
		}
	}
	return "", false
}

func (o *Outbox) isSuperseded(e *entry) bool {
	_, yes := o.superseded(&e.Delivery, e.order)
	return yes
}

// restoreMarks follows Keep.
func (o *Outbox) restoreMarks() {
	journal, ok := o.journal.(stateJournal)
	if !ok {
		return
	}
	stored, record := journal.Marks()
	if len(stored) == 0 {
		return
	}
	o.marks = &marks{newest: stored, record: record}
	for key, mark := range stored {
		o.chargeMark(key, +1)
		o.lastOrder = max(o.lastOrder, mark.Order)
	}
	o.supersedeFlights()
}

// mark notes that a state message is on its way to the subscriber.
func (o *Outbox) mark(e *entry) {
	if o.marks == nil {
		o.marks = &marks{newest: map[string]message.Mark{}}
		if journal, ok := o.journal.(stateJournal); ok {
			_, o.marks.record = journal.Marks()
		}
	}
	m, key := o.marks, strings.Clone(markKey(&e.Delivery)) // the topic would pin its packet
	if _, known := m.newest[key]; !known && m.bytes >= maxMarkBytes {
		key = everyTopic
	}
	old, known := m.newest[key]
	if !known {
		o.chargeMark(key, +1)
	}
	mark := message.Mark{Order: max(old.Order, e.order), Received: max(old.Received, e.Received.UnixNano())}
	if o.shared { // there an older message may have a higher order, or the same
		mark.Order = o.lastOrder + 1
	}
	if m.newest[key] = mark; m.record != nil {
		m.record(key, mark)
	}
	o.pruneIfDue()
}

func (o *Outbox) chargeMark(key string, sign int64) {
	cost := sign * int64(len(key)+markOverhead)
	o.marks.bytes += cost
	o.pool.used.Add(cost)
}

func (o *Outbox) unmark(key string) {
	o.chargeMark(key, -1)
	if delete(o.marks.newest, key); o.marks.record != nil && !o.closed {
		o.marks.record(key, message.Mark{})
	}
}

// sendingState is called as the planner begins a state message, which is still in the backlog.
func (o *Outbox) sendingState(e *entry) {
	if o.shared {
		if o.sentStates == nil {
			o.sentStates = new(sentStates)
		}
		o.sentStates.note(&e.Delivery, time.Now())
	}
	others, resending := o.flights.count > 1 || o.flights.count == 1 && e.id == 0 || o.adoption != nil, false
	for level := range o.accounts {
		others = others || level != e.Level && o.waiting(level) > 0
		resending = resending || level != e.Level && o.backlog.lanes[laneResend].Len(level) > 0
	}
	if !others {
		return
	}
	o.mark(e)
	// A client may hand over a QoS 2 message only at its PUBREL, which must then come before this one's.
	for level := 0; resending && level < len(o.accounts); level++ {
		for waiting := range o.backlog.lanes[laneResend].All(level) {
			if waiting.QoS == 2 && o.isSuperseded(waiting) {
				if fl := o.flights.find(waiting.id); fl != nil && fl.order == waiting.order && fl.mayBeHeld() {
					o.releaseEarly(fl)
				}
			}
		}
	}
}

// mayBeHeld tells whether the client could be holding the flight's identifier until a PUBREL.
func (fl *flight) mayBeHeld() bool { return fl.QoS == 2 && !fl.refused && !fl.released }

// releaseEarly goes on to PUBREL without repeating the PUBLISH. If the identifier were just used
// again, a client that has the first copy would take the next message for a repeat.
func (o *Outbox) releaseEarly(fl *flight) {
	fl.released = true
	o.recordStep(fl)
	o.count(1, stats.Superseded, fl.Level)
	if d := o.dispatcher; d != nil {
		fl.sent = time.Now()
		if d.planner.window.Sent(fl.sent); !o.unsynced(fl.id) {
			d.replies, d.woken = d.planner.peer.AppendAck(d.replies, wire.Pubrel, fl.id, wire.Success, ""), true
		}
	}
}

// supersedeFlights gives up the flights that must not be sent again. The client must be offline.
func (o *Outbox) supersedeFlights() {
	if o.marks == nil {
		return
	}
	for _, fl := range o.flights.inOrder() {
		switch {
		case fl.released || fl.aside || !o.isSuperseded(&fl.entry):
		case fl.mayBeHeld():
			o.releaseEarly(fl)
		default:
			o.drop(&fl.entry, stats.Superseded)
			o.flights.remove(fl)
		}
	}
	o.forgetMarksIfEmpty()
}

// halfSentBefore returns the level of a half-sent packet that a state message must not pass, or -1.
func (p *planner) halfSentBefore(e *entry) int {
	for level := 0; e.State && p.halves > 0 && level < len(p.halfSent); level++ {
		if p.unsent(level) > 0 && p.halfTopics[level] == e.Topic {
			return level
		}
	}
	return -1
}
