package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/transport/link"
)

const (
	// trimAfter is how long the memory of a burst is kept for the next one.
	trimAfter  = 2 * time.Second
	smallWrite = 256 // bytes; too few to be a burst
)

// start asks for a turn. A dispatcher that waits for a bulk turn and gets urgent work
// stands in the run queue twice, and whichever place comes first serves it.
func (d *Dispatcher) start() {
	if d.woken = true; d.running {
		return
	}
	class := bulkTurn
	if level, waiting := d.planner.mostUrgent(); waiting && level == 0 || len(d.replies) > 0 || d.stopping {
		class = urgentTurn
	}
	if d.due = true; !d.queued[class] {
		d.queued[class] = true
		d.outbox.pool.turns.add(class, d)
	}
}

func (d *Dispatcher) takeTurn(class int) {
	d.outbox.mu.Lock()
	due := d.due
	d.queued[class], d.due, d.running = false, false, d.running || due
	d.outbox.mu.Unlock()
	if due {
		d.run()
	}
}

// longestRun is how long a dispatcher keeps its processor. One with a deep backlog and a
// fast reader never blocks, and Go would let it run for 10 to 20 ms.
const longestRun = time.Millisecond

func (d *Dispatcher) run() {
	b := batches.Get().(*batch)
	defer batches.Put(b)
	for began := time.Now(); d.writeOnce(b); b.reset() {
		if time.Since(began) > longestRun {
			d.outbox.pool.turns.awaitPoll()
			began = time.Now()
		}
	}
	b.reset()
}

// writeOnce makes one write, chosen as late as possible, and tells whether to go on.
func (d *Dispatcher) writeOnce(b *batch) bool {
	if d.pacer == nil {
		return d.writeUnpaced(b)
	}
	now := time.Now()
	var path link.Path
	observed := d.pacer.WantsPath(now)
	if observed {
		if path, observed = d.link.Path(); observed {
			d.pacer.Observe(path, now)
		}
	}
	d.outbox.mu.Lock()
	overran := observed && d.overrun.observe(path.PeerFull, now)
	room := d.plan(b, now)
	if observed && b.size > 0 {
		d.lookLater()
	}
	held, last := d.held, d.stopping
	d.outbox.mu.Unlock()
	if overran {
		d.reportOverrun()
	}
	written := d.send(b, room.Quantum)
	if last {
		if d.timer != nil {
			d.timer.Stop()
		}
		close(d.done)
		return false
	}
	d.pacer.Wrote(written, held == holdPacer, now)
	if b.probe != 0 {
		d.pacer.Probed(b.probe, b.size-b.probed, now)
	}
	if held == holdPacer && b.size > 0 && (d.planner.topWaits || d.pacer.MayContinue(now)) {
		return true
	}
	return d.goIdle(b.size, now)
}

func (d *Dispatcher) send(b *batch, quantum int) (written int) {
	if b.size == 0 {
		return 0
	}
	written, err := d.link.Send(b.frames, quantum)
	if err != nil {
		d.failed(err)
	}
	d.outbox.pool.ledger.BytesSent.Add(int64(b.size))
	return written
}

// plan fills the batch, and notes why no more could go.
func (d *Dispatcher) plan(b *batch, now time.Time) pace.Allowance {
	p := &d.planner
	if p.probes != nil {
		p.probes.prepare(d.pacer, d.outbox.heldBytes()+p.halves*pace.MaxWrite, now)
		defer p.probes.ping(b)
	}
	room := d.pacer.Allowance(now)
	d.woken, d.held, d.signal = false, holdNone, d.pacer.Signal()
	if p.midPacket() {
		if p.continuePacket(b, room, d.stopping); p.midPacket() {
			d.held = holdPacer
			return room
		}
	}
	d.takeReplies(b)
	if !d.stopping && d.pauses == 0 {
		p.window.PathRTT, d.linkRate = d.pacer.BaseRTT(), d.pacer.MeasuredRate()
		d.held = p.fill(b, room, now)
	}
	return room
}

func (d *Dispatcher) takeReplies(b *batch) {
	if b.replies = len(d.replies); b.replies > 0 {
		b.addWhole(d.planner.label(0), append(b.buffer, d.replies...), nil)
		d.outbox.pool.ledger.RepliesSent.Add(int64(wire.Count(d.replies)))
		d.replies = d.replies[:0]
		d.drained.Broadcast()
	}
}

// goIdle ends the turn, unless an event has come meanwhile, and sets the
// timer if only time can unblock it.
func (d *Dispatcher) goIdle(wrote int, now time.Time) (more bool) {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	if wrote > smallWrite && !d.trimPending {
		d.trimPending = true
		time.AfterFunc(trimAfter, d.trim)
	}
	if d.woken {
		return true
	}
	switch d.held {
	case holdPacer:
		d.wakeIn(d.pacer.TimeUntilSend(now))
	case holdWindow:
		if wait, mayGrow := d.planner.window.GrowIfStalled(now); mayGrow {
			d.wakeIn(wait)
		}
	case holdRetry:
		d.wakeIn(d.planner.relay.until.Sub(now))
	case holdCap:
		d.wakeIn(d.planner.relay.capEnds.Sub(now))
	case holdNone:
		d.overrun.emptied = true
	case holdDisk, holdScreen:
	}
	d.running = false
	return false
}

func (d *Dispatcher) wakeIn(delay time.Duration) {
	if d.timer == nil {
		d.timer = time.AfterFunc(delay, d.onTimer)
	} else {
		d.timer.Reset(delay)
	}
}

// onTimer is Wake for the timer, whose goroutine does the work itself.
func (d *Dispatcher) onTimer() {
	d.outbox.mu.Lock()
	idle := !d.running && !d.stopping
	d.woken, d.running, d.due = true, d.running || idle, d.due && !idle
	d.outbox.mu.Unlock()
	if idle {
		d.run()
	}
}

// trim gives back the memory that a burst took.
func (d *Dispatcher) trim() {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	d.trimPending = false
	d.outbox.trim()
	if len(d.replies) == 0 {
		d.replies = nil
	}
}
