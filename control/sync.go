package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// A stored QoS 2 delivery's packet identifier and step must be on disk before the client hears
// of them, or a restart could deliver it twice. Only that PUBLISH or PUBREL waits for it, and
// what must stay behind it. More urgent levels and other control packets go meanwhile.

// syncs numbers an outbox's records, and knows how many are on disk.
type syncs struct {
	recorded, safe uint64
	releases       []release // oldest first
}

// release is a PUBREL that waits for a record.
type release struct {
	id     uint16
	record uint64
}

// recordStep notes a stored flight's progress. At QoS 2 it also finds out when that is on disk.
func (o *Outbox) recordStep(fl *flight) {
	if !fl.stored {
		return
	}
	if o.journal.Sent(fl.order, fl.id, fl.released); fl.QoS < 2 {
		return
	}
	if o.syncs == nil {
		o.syncs = new(syncs)
	}
	s := o.syncs
	if s.recorded == s.safe {
		go o.sync(s)
	}
	s.recorded++
	if fl.record = s.recorded; fl.released {
		s.releases = append(s.releases, release{fl.id, fl.record})
	}
}

// sync runs while there are records that may not be on disk.
func (o *Outbox) sync(s *syncs) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for s.safe < s.recorded {
		recorded := s.recorded
		o.mu.Unlock()
		o.journal.Sync()
		o.mu.Lock()
		s.safe = recorded
		d := o.dispatcher
		for ; len(s.releases) > 0 && s.releases[0].record <= s.safe; s.releases = s.releases[1:] {
			if fl := o.flights.find(s.releases[0].id); d != nil && fl != nil && fl.record == s.releases[0].record {
				d.replies = d.planner.peer.AppendAck(d.replies, wire.Pubrel, fl.id, wire.Success, "")
			}
		}
		if d != nil {
			d.start()
		}
	}
	s.releases = nil
}

// unsynced tells whether the last step of the flight with an identifier has yet to reach the disk.
func (o *Outbox) unsynced(id uint16) bool {
	if o.syncs == nil {
		return false
	}
	fl := o.flights.find(id)
	return fl != nil && fl.record > o.syncs.safe
}

// awaitsSync tells whether the next entry of a level waits for its record.
func (o *Outbox) awaitsSync(level int) bool {
	if o.syncs == nil {
		return false
	}
	e := o.backlog.front(level)
	return e != nil && o.unsynced(e.id)
}

func (e *entry) needsRecord() bool { return e.stored && e.QoS == 2 && e.id == 0 }

// assignIDs records identifiers for as many of a level's next entries as the window would let go,
// so that they share a commit. They then wait like flights that are to be sent again. It goes past
// entries of a lower QoS, or a mixed backlog would take a commit for each entry at QoS 2.
func (p *planner) assignIDs(level int, top bool, now time.Time) {
	o, window := p.outbox, p.window
	var assigned []entry
	for e := o.backlog.frontUnsent(level); e != nil && !o.diskQueues[level].precedes(e) && !o.flights.exhausted(); e = o.backlog.frontUnsent(level) {
		// A job that has an identifier can no longer go to another member.
		if len(assigned) > 0 && (e.QoS == 1 && e.shared() || p.verdict(e, now) != Pass) {
			break
		}
		if !window.Admits(p.claim(e, top)) {
			p.window.Blocked(top)
			break
		}
		window.Sent(now)
		fl := o.flights.add(e)
		fl.refused, fl.neverSent = true, true // so it may expire, and is no duplicate
		o.recordStep(fl)
		assigned = append(assigned, fl.entry)
		o.backlog.remove(e)
	}
	o.backlog.insert(laneResend, assigned...)
}

// pastSyncing returns the level to serve in place of the most urgent one. A level that has had its
// turn in this batch, and has nothing else to send, lets the next go while it waits for the disk.
// A steady trickle at QoS 2 would otherwise starve all below it.
func (p *planner) pastSyncing(level int) int {
	o := p.outbox
	for next := level + 1; next < len(o.accounts) && p.served&(1<<level) != 0; next++ {
		if !o.awaitsSync(level) || p.unsent(level) > 0 || o.waiting(level) > o.backlog.lanes[laneResend].Len(level) {
			break
		}
		if p.unsent(next) > 0 || o.waiting(next) > 0 {
			level = next
		}
	}
	return level
}

// PauseLower is Pause for all levels but the top one, until ResumeLower.
func (d *Dispatcher) PauseLower() {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	d.planner.lowerPauses++
}

// ResumeLower ends a PauseLower. What waits is sent after the next Wake.
func (d *Dispatcher) ResumeLower() {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	d.planner.lowerPauses--
}
