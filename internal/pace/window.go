package pace

import "time"

const (
	minWindow = 4
	// A distant consumer starts with room for this rate, or its first round trips are wasted.
	initialMessageRate = 300 // messages a second
	// topHeadroom is how far the top level may exceed the window.
	topHeadroom = 64
	// latencyMargin is the wait inside a consumer that counts as no queue.
	latencyMargin = 4 * time.Millisecond
	minRound      = 20 * time.Millisecond

	// A full window that gets no answer doubles, in case the consumer waits for a batch.
	minStallTimeout     = 200 * time.Millisecond
	typicalStallTimeout = time.Second
	maxStallTimeout     = time.Minute
	// A stall must last this long before the lower levels get the top level's part of the Receive Maximum.
	reserveStallTimeout = 3 * time.Second
	// Below minWindow that part is a third or a half of what the client asked for, so they get it sooner.
	smallReserveStallTimeout = 600 * time.Millisecond
)

// Window holds the QoS 1 and 2 messages in flight to what keeps the consumer
// busy. Any more would wait inside it, where nothing can overtake them.
//
// A consumer needs its rate times its unloaded latency. One that acknowledges in
// batches or on a timer needs more than one such batch.
type Window struct {
	PathRTT time.Duration // the network's round trip; the caller keeps it at the pacer's BaseRTT

	ToBroker bool // the consumer never waits for a batch, so a stall is no reason to hurry

	Receipts int // unanswered; they count against the Receive Maximum alone

	limit      int // the client's Receive Maximum
	size       int
	inFlight   int
	fixed      bool // the consumer works on all messages at once, so the size stays at the limit
	unreserved bool // the lower levels may use the whole limit

	baseLatency  time.Duration // the latency of a message with none ahead of it
	lastProgress time.Time     // the last send, acknowledgement or doubling
	stallTimeout time.Duration
	ackBatch     struct {
		began time.Time
		acks  int
	}
	round round
}

// round gathers the acknowledgements of about one round trip.
type round struct {
	began      time.Time
	acks       int
	ackBatch   int // the most acknowledgements that came together
	minLatency time.Duration
	maxGap     time.Duration // the longest that the consumer took over one message
	full       bool          // the window held a message back
}

// NewWindow returns the window of a client whose Receive Maximum is limit.
func NewWindow(limit int, roundTrip time.Duration) Window {
	size := minWindow + int(roundTrip.Seconds()*initialMessageRate)
	return Window{limit: limit, size: min(size, limit), stallTimeout: minStallTimeout}
}

// Size returns how many messages the consumer needs in flight.
func (w *Window) Size() int { return w.size }

// InFlight returns how many are sent and not acknowledged.
func (w *Window) InFlight() int { return w.inFlight }

// Open fixes the size at the Receive Maximum.
func (w *Window) Open() { w.size, w.fixed = w.limit, true }

// Silent tells that the consumer has stopped answering, so free room may only come from GrowIfStalled.
func (w *Window) Silent(now time.Time) bool {
	return !w.fixed && w.inFlight >= minWindow && now.Sub(w.ackBatch.began) > minStallTimeout
}

// lowerLimit is the part of the Receive Maximum that is open to the lower levels.
func (w *Window) lowerLimit() int {
	if w.unreserved || w.limit == 1 {
		return w.limit - w.Receipts
	}
	return max(w.limit-min(max(w.limit/8, 1), topHeadroom)-w.Receipts, 1)
}

// Claim lets a message exceed the ordinary window: it is of the top level, goes to
// another broker, or is a job of a shared subscription.
type Claim struct{ Top, ToBroker, Job bool }

// Admits tells whether one more message may be in flight.
func (w *Window) Admits(c Claim) bool {
	return w.inFlight < min(w.size, w.limit/2-w.Receipts) || w.admitsNearLimit(c)
}

func (w *Window) admitsNearLimit(c Claim) bool {
	allowed := min(w.size, w.lowerLimit())
	if c.Top {
		allowed = min(w.size+topHeadroom, w.limit)
	}
	// A broker answers at once, so the top level needs only one place kept, and each
	// further one would leave a long link idle.
	if c.ToBroker {
		size := w.size
		// Nagle's algorithm there holds answers for another round trip. Where the latency is
		// the network's, the pacer keeps the queue short, and the window can allow for that.
		if w.PathRTT > w.baseLatency/2 {
			size *= 2
		}
		allowed = max(allowed, min(size, w.limit-1))
	}
	// A worker's Receive Maximum is the jobs that it runs at once, and a place that is
	// kept for the top level would stand idle.
	if c.Job {
		allowed = max(allowed, w.size)
	}
	return w.inFlight < min(allowed, w.limit-w.Receipts)
}

// AdmitsReceipt tells whether one more may be asked for. A client that never answers keeps half its Receive Maximum.
func (w *Window) AdmitsReceipt() bool {
	return w.Receipts < w.limit/2 && w.inFlight < w.lowerLimit()
}

// Sent notes that a message has gone into flight.
func (w *Window) Sent(now time.Time) {
	w.inFlight++
	w.lastProgress = now
}

// Blocked notes that a message waits for the window. One of the top level takes back
// its part of a small Receive Maximum, which a merely slow consumer may have cost it.
func (w *Window) Blocked(top bool) {
	w.round.full = true
	if top && w.limit < minWindow {
		w.unreserved = false
	}
}

// GrowIfStalled returns how long a full window waits for an acknowledgement before it
// grows: 0 if it has just grown, and false if it cannot.
func (w *Window) GrowIfStalled(now time.Time) (wait time.Duration, mayGrow bool) {
	if w.inFlight+w.Receipts >= w.limit {
		return 0, false
	}
	atReserve := w.inFlight >= w.lowerLimit() && w.size >= w.lowerLimit()
	stallTimeout := w.stallTimeout
	if atReserve && w.limit < minWindow && !w.ToBroker {
		stallTimeout = max(stallTimeout, smallReserveStallTimeout)
	} else if atReserve {
		stallTimeout = max(stallTimeout, reserveStallTimeout)
	}
	if wait := stallTimeout - now.Sub(w.lastProgress); wait > 0 {
		return wait, true
	}
	w.size = min(2*max(w.size, w.inFlight), w.limit)
	w.unreserved = w.unreserved || atReserve
	w.lastProgress = now
	w.stallTimeout = max(w.stallTimeout, min(w.stallTimeout*3/2, typicalStallTimeout))
	return 0, true
}

// Acked notes the acknowledgement of a message that was sent at the given time.
func (w *Window) Acked(now, sent time.Time) {
	latency := max(now.Sub(sent), 1)
	if now.Sub(w.ackBatch.began) > latency/8 {
		w.ackBatch.began, w.ackBatch.acks = now, 0
		if now.Sub(w.round.began) >= max(w.baseLatency, minRound) {
			w.endRound(now)
		}
	}
	w.inFlight--
	w.ackBatch.acks++
	w.round.acks++
	w.round.ackBatch = max(w.round.ackBatch, w.ackBatch.acks)
	w.round.maxGap = max(w.round.maxGap, now.Sub(w.lastProgress))
	w.lastProgress = now
	if w.round.minLatency == 0 || latency < w.round.minLatency {
		w.round.minLatency = latency
	}
	// When a whole window returns at once, the consumer had no queue, however long it took.
	if w.baseLatency == 0 || latency < w.baseLatency || w.ackBatch.acks == w.size {
		w.baseLatency = latency
	}
	w.baseLatency = max(w.baseLatency, w.PathRTT)
	if w.round.full && latency < w.baseLatency+w.baseLatency/8+latencyMargin/2 {
		w.size++ // doubles in a round trip
	}
	w.size = min(max(w.size, sizeForAckBatch(w.ackBatch.acks)), w.limit)
}

func sizeForAckBatch(acks int) int { return acks + acks/2 + 2 }

func (w *Window) endRound(now time.Time) {
	last := w.round
	w.round = round{began: now, full: !w.Admits(Claim{})}
	if last.acks == 0 {
		return
	}
	w.stallTimeout = min(max(4*last.maxGap, minStallTimeout), maxStallTimeout)
	w.unreserved = w.unreserved && sizeForAckBatch(last.ackBatch) >= w.limit
	if !last.full || w.fixed {
		return
	}
	target := w.baseLatency + w.baseLatency/4 + latencyMargin
	busy := int(float64(last.acks) * target.Seconds() / now.Sub(last.began).Seconds())
	need := max(busy+2, sizeForAckBatch(last.ackBatch), minWindow)
	if need > w.size || last.minLatency > target {
		w.size = min(max(need, w.size/2), w.limit)
	}
}
