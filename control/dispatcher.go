package control

import (
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/transport/link"
)

// maxReplyBytes bounds the control packets that wait for a client that does not read.
const maxReplyBytes = 1 << 20

// Dispatcher writes an outbox to one connection, most urgent first and no faster
// than the path takes it. Its turn starts on an event and ends when nothing
// can be written, so an idle one costs no stack, buffer or timer.
type Dispatcher struct {
	outbox *Outbox
	link   link.Link
	failed func(error)
	done   chan struct{}

	// Guarded by outbox.mu.
	planner     planner
	replies     []byte // control packets; they go before all messages
	drained     sync.Cond
	held        hold
	running     bool              // it has its turn
	due         bool              // it waits for its turn
	queued      [turnClasses]bool // where it stands in the run queue
	woken       bool              // an event came while it ran
	pauses      int8              // while there are any, only control packets are written
	stopping    bool
	trimPending bool
	lookPending bool

	// The same, for Status.
	linkRate int64
	signal   pace.Signal
	overrun  overrun

	// Owned by the goroutine that runs its turn.
	pacer *pace.Pacer // nil until the first message, unless the connection takes probes
	timer *time.Timer
}

// Attach starts to deliver to a connection: a first packet, then what the last
// connection left unacknowledged. Rewrite is nil for a client. Failed is told of a
// write error. The outbox must have no other dispatcher.
func (o *Outbox) Attach(l link.Link, peer wire.Peer, first []byte, rewrite Rewrite, failed func(error)) *Dispatcher {
	now, traits := time.Now(), l.Traits()
	path, visible := l.Path()
	d := &Dispatcher{
		outbox: o, link: l, failed: failed, done: make(chan struct{}),
		replies: slices.Clone(first), drained: sync.Cond{L: &o.mu},
		planner: newPlanner(o, peer, traits.Split, path.MinRTT),
	}
	if d.planner.probes = newProbes(traits, peer.ReceiveMaximum); d.planner.probes != nil {
		d.startPacer()
		d.signal = d.pacer.Signal()
	} else if visible {
		d.signal = pace.Kernel
	}
	if rewrite != nil {
		d.planner.window.ToBroker = true
		d.planner.relay = &relay{rewrite: rewrite, cap: traits.Messages, aliases: wire.Aliases{Maximum: peer.AliasMaximum}}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.dispatcher = d
	for _, id := range o.requeue() {
		fl := o.flights.find(id)
		fl.sent = now
		d.planner.window.Sent(now)
		if !o.unsynced(id) {
			d.replies = peer.AppendAck(d.replies, wire.Pubrel, id, wire.Success, "")
		}
	}
	d.start()
	return d
}

// Reply queues control packets, for the next Wake. It waits while too many are
// unwritten, which stops reading from a client that does not read.
func (d *Dispatcher) Reply(packets []byte) {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	d.reply(packets)
}

func (d *Dispatcher) reply(packets []byte) {
	for len(d.replies) >= maxReplyBytes && !d.stopping {
		d.start()
		d.drained.Wait()
	}
	if !d.stopping {
		d.replies = append(d.replies, packets...)
	}
}

// Acked applies PUBACKs, PUBRECs and PUBCOMPs. What they free is sent after the next Wake.
func (d *Dispatcher) Acked(acks []wire.Ack, now time.Time) { d.TryAcked(acks, now) }

// TryAcked is Acked, and returns false if it stopped at a client's acknowledgement of the wrong kind.
func (d *Dispatcher) TryAcked(acks []wire.Ack, now time.Time) (ok bool) {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	defer d.planner.counts.flush(now)
	for _, ack := range acks {
		if d.stopping {
			break
		}
		if d.planner.relay == nil && d.planner.wrongKind(ack) {
			return false
		}
		known := d.planner.acked(ack.Kind, ack.ID, ack.Code, now)
		if ack.Kind == wire.Pubrec && !ack.Code.Failed() && (!known || !d.outbox.unsynced(ack.ID)) {
			answer := wire.Success
			if !known {
				answer = wire.UnknownPacketID
			}
			var packet [5]byte
			d.reply(d.planner.peer.AppendAck(packet[:0], wire.Pubrel, ack.ID, answer, ""))
		}
	}
	return true
}

// Wake makes the dispatcher check for something to write.
func (d *Dispatcher) Wake() {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	if !d.stopping && d.busy() {
		d.start()
	}
}

// Pause holds messages back until Resume. Control packets still go. Pauses may overlap.
func (d *Dispatcher) Pause() { d.addPauses(+1) }

// Resume ends a Pause.
func (d *Dispatcher) Resume() {
	d.addPauses(-1)
	d.Wake()
}

func (d *Dispatcher) addPauses(change int8) {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	d.pauses += change
}

func (d *Dispatcher) busy() bool {
	_, waiting := d.planner.mostUrgent()
	return waiting || len(d.replies) > 0
}

// Stop detaches the dispatcher from its outbox, at once. It still writes the queued
// control packets and then the last one, which may be nil, and closes the
// returned channel. Later calls only return that channel.
func (d *Dispatcher) Stop(last []byte) <-chan struct{} {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	if !d.stopping {
		d.stopping = true
		d.replies = append(d.replies, last...)
		d.outbox.detach()
		d.drained.Broadcast()
		d.start()
	}
	return d.done
}
