package hooks

import (
	"net"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

const (
	// losslessReadAhead is how many bytes are read past a message that waits for a session, which may
	// take for ever. Past one that waits for the disk or a reservation, only limits.packet_memory bounds them.
	losslessReadAhead = 1 << 20
	// heldCost is what a held takes, without its message.
	heldCost = 160
	// The pause between two looks for room doubles while there is none.
	firstLook, slowestLook = time.Millisecond, 32 * time.Millisecond
	// mostRetried is how many held messages are routed before the connection is read again.
	mostRetried = 256
	// lastWait is how long lossless messages still wait after their publisher's DISCONNECT.
	lastWait = time.Minute
)

// hold is what has been read ahead of a message that waits, for room in a session, the disk or a reservation,
// to find the client's alarms, pings and acknowledgements. Messages of other levels are routed
// meanwhile, but acknowledgements keep their order.
type hold struct {
	unrouted   [][]*held // by level, oldest first
	unanswered []*held   // oldest first
	bytes      int64     // charged for both

	// What the last look found that messages wait for.
	forRoom   bool
	forCommit *store.Commit // of the disk or a reservation, or nil

	// lastWithKey is nil until a reservation is waited for. From then on the messages
	// with one key keep their order across levels, or a release could overtake its reserve.
	lastWithKey map[string]*held

	pause  time.Duration
	look   *time.Timer
	pinged time.Time
}

type held struct {
	message *message.Message // nil once it is routed
	id      uint16
	answer  promise
	key     string // if it is in lastWithKey
	after   *held  // the one before it with that key, or nil
}

// admit routes a message and acknowledges it, or holds it or its acknowledgement.
func (c *conn) admit(m *message.Message, id uint16) {
	if h := c.hold; h != nil && (len(h.unrouted[m.Level]) > 0 || h.lastWithKey[c.heldKey(m)] != nil) || c.mustHold(m, id) {
		next, h := &held{message: m, id: id, key: c.heldKey(m)}, c.hold
		if next.key != "" {
			next.after, h.lastWithKey[next.key] = h.lastWithKey[next.key], next
		}
		if h.unrouted[m.Level] = append(h.unrouted[m.Level], next); m.QoS > 0 {
			h.unanswered = append(h.unanswered, next)
		}
		c.chargeHold(heldCost + m.Cost())
		return
	}
	c.settle(m, c.route(m, id))
}

// heldKey returns a message's reservation key, if the hold keeps their order.
func (c *conn) heldKey(m *message.Message) string {
	if c.hold.lastWithKey == nil {
		return ""
	}
	return c.client.ReservationKey(m)
}

// settle acknowledges a message, behind those that came before it.
func (c *conn) settle(m *message.Message, answer promise) {
	switch {
	case m.QoS == 0 || c.ended:
	case (c.hold == nil || len(c.hold.unanswered) == 0) && c.answers.keeper.Waiting() < mostPromises:
		c.acknowledge(answer)
	default:
		h := c.holding()
		h.unanswered = append(h.unanswered, &held{answer: answer})
		c.chargeHold(heldCost)
	}
}

// mustHold tells whether a message must wait, and notes for what. If not, it must be routed next.
func (c *conn) mustHold(m *message.Message, id uint16) bool {
	if commit := c.diskBacklog(m); commit != nil {
		c.holding().forCommit = commit
	} else if m.Lossless && c.client.MustWait(m, id) {
		c.holding().forRoom = true
	} else if commit := c.client.Reserving(m, id); commit != nil {
		h := c.holding()
		if h.forCommit = commit; h.lastWithKey == nil {
			h.lastWithKey = map[string]*held{}
		}
	} else {
		return false
	}
	return true
}

func (c *conn) holding() *hold {
	if c.hold == nil {
		levels := len(c.engine.options.Ledger.Levels)
		c.hold = &hold{unrouted: make([][]*held, levels), pause: firstLook, look: time.NewTimer(firstLook), pinged: c.now}
	}
	return c.hold
}

func (c *conn) chargeHold(bytes int) {
	c.hold.bytes += int64(bytes)
	c.engine.room.packets.Add(int64(bytes))
	c.engine.room.readAhead.Add(int64(bytes))
}

// retryHeld routes what need wait no longer, most urgent first, and passes on the acknowledgements that are due.
func (c *conn) retryHeld() {
	h, before, forRoom := c.hold, c.hold.bytes, c.hold.forRoom
	h.forRoom, h.forCommit = false, nil
	more := c.routeHeld()
	h.forRoom = h.forRoom || more && forRoom
	for len(h.unanswered) > 0 && h.unanswered[0].message == nil && c.answers.keeper.Waiting() < mostPromises {
		if answer := shift(&h.unanswered).answer; answer.Kind != 0 { // else its message has ended the connection
			c.acknowledge(answer)
		}
		c.chargeHold(-heldCost)
	}
	if h.pause = min(2*h.pause, slowestLook); h.bytes < before {
		h.pause = firstLook
	}
	switch {
	case h.bytes == 0:
		c.hold = nil
	case more:
		h.look.Reset(0)
	default:
		h.look.Reset(h.pause)
	}
	c.flush()
}

// routeHeld tells whether it has stopped short of what could go.
func (c *conn) routeHeld() (more bool) {
	routed := 0
	for level := range c.hold.unrouted {
		for queue := &c.hold.unrouted[level]; len(*queue) > 0; routed++ {
			if routed == mostRetried || c.kicked() {
				return true
			}
			next := (*queue)[0]
			if next.after != nil && next.after.message != nil || c.mustHold(next.message, next.id) {
				break
			}
			if next.after = nil; c.hold.lastWithKey[next.key] == next {
				delete(c.hold.lastWithKey, next.key)
			}
			m := shift(queue).message
			next.answer, next.message = c.route(m, next.id), nil
			if c.chargeHold(-m.Cost()); m.QoS == 0 {
				c.chargeHold(-heldCost)
			}
		}
	}
	return false
}

func shift(queue *[]*held) (first *held) {
	first, (*queue)[0] = (*queue)[0], nil
	*queue = (*queue)[1:]
	return first
}

// holdIsFull tells whether no more may be read ahead. A few small packets always may.
func (c *conn) holdIsFull() bool {
	h, first := c.hold, 0
	for _, queue := range h.unrouted {
		if len(queue) > 0 {
			first = max(first, queue[0].message.Cost())
		}
	}
	ahead := h.bytes - int64(first)
	return ahead > smallPacket && (h.forRoom && ahead > losslessReadAhead || !c.engine.room.readAhead.Fits(h.bytes, 0))
}

// limitReadAhead returns once the next packet may be read.
func (c *conn) limitReadAhead() error {
	for c.hold != nil && c.holdIsFull() {
		if c.flush(); !c.awaitRetry() {
			return net.ErrClosed
		}
		c.keepAliveUnread()
	}
	return nil
}

// fillHolding is fill for a connection that holds messages. They are tried again while it waits.
func (c *conn) fillHolding(want int) error {
	filled := make(chan error, 1)
	go func() { filled <- c.fill(c.link, want) }()
	for c.hold != nil && !c.kicked() {
		select {
		case err := <-filled:
			return err
		case <-c.hold.look.C:
		case <-c.hold.forCommit.Ended():
		}
		c.retryHeld()
	}
	return <-filled
}

// awaitRetry tries the held messages again when it is time, unless the connection is to end.
func (c *conn) awaitRetry() bool {
	select {
	case <-c.hold.look.C:
	case <-c.hold.forCommit.Ended():
	}
	c.retryHeld()
	return !c.kicked()
}

// keepAliveUnread stands in for the pings of a client that is not being read. Its silence does
// not count, and it gets a PINGRESP twice in each keep-alive, which also shows if it has gone.
func (c *conn) keepAliveUnread() {
	now := time.Now()
	c.mu.Lock()
	if !c.hungUp || c.hold == nil || !c.hold.forRoom { // the disk will catch up, so the rest is still read
		c.unreadAt = now
	}
	c.mu.Unlock()
	if h := c.hold; h != nil && c.patience > 0 && now.Sub(h.pinged) >= c.patience/3 {
		h.pinged, c.replies = now, append(c.replies, wire.Pingresp<<4, 0)
	}
}

// endHold sees out what waits for a commit when the connection ends, and gives up the rest. None of it has been
// acknowledged. A client that said DISCONNECT may not expect that, as at QoS 0, so its messages wait a while longer.
func (c *conn) endHold() {
	for begun := time.Now(); c.hold != nil && !c.kicked(); c.awaitRetry() {
		if h := c.hold; h.forRoom && h.forCommit == nil && (!c.saidBye || time.Since(begun) > lastWait) {
			break
		}
		c.mu.Lock()
		c.unreadAt = time.Now()
		c.mu.Unlock()
	}
	if c.hold == nil {
		return
	}
	for level, queue := range c.hold.unrouted {
		if ledger := c.engine.options.Ledger; len(queue) > 0 {
			ledger.Levels[level].Received.Add(int64(len(queue)))
			ledger.DropMany(len(queue), stats.QueueFull, level, c.id)
		}
	}
	c.chargeHold(-int(c.hold.bytes))
	c.hold = nil
}
