package control

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Load is how busy a session is, as a message of one level sees it.
type Load struct {
	Online bool
	Queue  int  // all that waits or is in flight
	Ahead  int  // the part of it that goes before the message
	Room   int  // how many more could be sent at once; negative if some must wait
	Flying int  // the part of it that is in flight
	Fading bool // some of it is QoS 0, so the load will fall without an acknowledgement
}

// Load returns the session's load.
func (o *Outbox) Load(level int) Load {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.load(level)
}

func (o *Outbox) load(level int) Load {
	load := Load{Online: o.dispatcher != nil, Queue: o.flights.count, Flying: o.flights.count}
	for l := range o.accounts {
		// Those that wait with an identifier are among the flights.
		if load.Queue += o.waiting(l) - o.backlog.lanes[laneResend].Len(l); l == level {
			load.Ahead = load.Queue
		}
		load.Fading = load.Fading || o.accounts[l].evictable > 0
	}
	if load.Room = -load.Ahead; load.Online {
		w := &o.dispatcher.planner.window
		if load.Room += w.Size(); load.Room > 0 && w.Silent(time.Now()) {
			load.Room = 0
		}
	}
	return load
}

func (e *entry) shared() bool { return e.Via != nil && e.Via.Share != "" }

// Withdraw removes and returns the deliveries of shared subscriptions that move
// selects, so that another member can have them. Those in flight move only if the client is offline.
func (o *Outbox) Withdraw(move func(share string) bool) (moved []message.Delivery) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, fl := range o.flights.inOrder() {
		if o.dispatcher == nil && fl.QoS == 1 && fl.shared() && move(fl.Via.Share) {
			moved = append(moved, fl.abandoned())
			o.release(&fl.entry)
			o.flights.remove(fl)
		}
	}
	for level := range o.accounts {
		o.backlog.deleteUnsent(level, func(e entry) bool {
			if !e.shared() || !move(e.Via.Share) {
				return false
			}
			o.release(&e)
			moved = append(moved, e.Delivery)
			return true
		})
	}
	return moved
}

// abandoned returns the delivery of an entry whose client has left, and counts a try if it had been sent.
func (e *entry) abandoned() message.Delivery {
	d := e.Delivery
	if e.id != 0 {
		d.Via = &message.Via{Share: d.Via.Share, Tries: d.Via.Tries + 1}
	}
	return d
}

// Surplus is what Steal found at a level.
type Surplus int

// The findings of Steal.
const (
	NoSurplus Surplus = iota
	Kept              // something waits, but cannot be taken
	OnDisk            // it is being read, so ask again soon
	Stolen
)

// Steal removes a level's next delivery if it cannot be sent now, belongs to a
// shared subscription, and passes a test, which must not block. From a client that
// is offline it first takes those that were in flight at QoS 1.
func (o *Outbox) Steal(level int, share string, wanted func(m *message.Message, offline bool) bool) (message.Delivery, Surplus) {
	o.mu.Lock()
	defer o.mu.Unlock()
	offline, left := o.dispatcher == nil, NoSurplus
	if offline && o.flights.count > 0 {
		for _, fl := range o.flights.inOrder() {
			if fl.Level != level || fl.QoS != 1 || !fl.shared() || fl.Via.Share != share {
				continue
			}
			if left = Kept; wanted(fl.Message, offline) {
				d := fl.abandoned()
				o.release(&fl.entry)
				o.flights.remove(fl)
				return d, Stolen
			}
		}
	}
	switch e := o.backlog.front(level); {
	case o.closed || o.waiting(level) == 0 || o.load(level).Room >= 0:
		return message.Delivery{}, left
	case o.onDisk(level):
		o.readAhead(level)
		return message.Delivery{}, OnDisk
	case e == nil || e.QoS == 0 || e.id != 0 || !e.shared() || e.Via.Share != share || !wanted(e.Message, offline):
		return message.Delivery{}, Kept
	default:
		d := e.Delivery
		o.release(e)
		o.backlog.remove(e)
		return d, Stolen
	}
}

// maxJobs is the largest Receive Maximum that counts as chosen. A larger one is taken for a default.
const maxJobs = 1024

// OpenWindow takes the client's Receive Maximum as the number of jobs that it runs at once.
func (o *Outbox) OpenWindow() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if d := o.dispatcher; d != nil && d.planner.peer.ReceiveMaximum <= maxJobs {
		d.planner.window.Open()
	}
}
