package hooks

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

const (
	// A packet of up to smallPacket bytes is read however full limits.packet_memory is.
	smallPacket = 4 << 10
	// itemCost is what decoding takes for each property or filter, however short.
	itemCost = 256
	// roomPatience is how long a packet waits for room.
	roomPatience = 10 * time.Second
	// An upload that has been silent for stallPatience loses its room to a packet that waits.
	stallPatience = 5 * time.Second
)

// packetRoom is limits.packet_memory: the packets that are being received or decoded, and the messages that are held.
type packetRoom struct {
	packets   *memory.Budget
	readAhead *memory.Budget // the part of that for held messages
	buffers   *memory.Budget // of busy inboxes
	uploads   sync.Map       // of each *conn to its upload
}

// upload is a packet that has its room, and has not all arrived.
type upload struct {
	size     int
	admitted time.Time
}

// reserve charges the packet in hand, and reads nothing from the client until there is room.
func (c *conn) reserve(bytes int) error {
	room, more := &c.engine.room, int64(bytes)
	if !room.packets.Take(c.reserved, more) && !c.awaitPacketMemory(more) {
		return &wire.Fault{Code: wire.QuotaExceeded, Reason: fmt.Sprintf("limits.packet_memory has no room for a packet that takes %d bytes", c.reserved+more)}
	}
	c.reserved += more
	return nil
}

func (c *conn) awaitPacketMemory(more int64) bool {
	c.flush()
	room, patience := &c.engine.room, roomPatience
	for c.hold != nil { // what it holds may be in the way, and it is being slowed anyhow
		if room.endStalled(more); !c.awaitRetry() {
			return false
		}
		if c.keepAliveUnread(); room.packets.Take(c.reserved, more) {
			return true
		}
	}
	if c.patience > 0 {
		patience = min(patience, c.patience/2) // or the wait would pass for the client's silence
	}
	for end := time.Now().Add(patience); time.Now().Before(end) && !c.kicked(); {
		room.endStalled(more)
		ctx, cancel := context.WithTimeout(c.serving, min(time.Until(end), time.Second/2))
		taken := room.packets.Await(ctx, c.reserved, more)
		hopeless := ctx.Err() == nil
		if cancel(); taken || hopeless {
			return taken
		}
	}
	return false
}

func (c *conn) kicked() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.fault != nil || c.serving.Err() != nil
}

// endStalled ends uploads that have been silent for too long, until their room comes to the bytes wanted.
func (r *packetRoom) endStalled(wanted int64) {
	r.uploads.Range(func(key, value any) bool {
		c, u := key.(*conn), value.(upload)
		if min(time.Since(c.link.LastRead()), time.Since(u.admitted)) > stallPatience {
			c.kick(&wire.Fault{Code: wire.QuotaExceeded, Reason: "a packet has stalled halfway, and others wait for its room in limits.packet_memory"})
			r.uploads.Delete(c)
			wanted -= int64(u.size)
		}
		return wanted > 0
	})
}

// makeRoom gives a packet that has outgrown the inbox a buffer of its own. All of it is
// charged at once, as packets that each had a part of their room could wait for each other.
func (c *conn) makeRoom(size int) error {
	if c.own || !c.outgrown(size) {
		return nil
	}
	if size > smallPacket {
		if err := c.reserve(size); err != nil {
			return err
		}
		c.engine.room.uploads.Store(c, upload{size, time.Now()})
	}
	c.own = true
	return nil
}

// arrived notes that the packet in hand is whole, and tells whether it has a buffer of its own.
func (c *conn) arrived() (own bool) {
	if own, c.own = c.own, false; own {
		c.engine.room.uploads.Delete(c)
		c.unread, c.filled = nil, false
	}
	return own
}

// reserveDecoding charges what mochi will make of the packet in hand: two copies of it, and its lists.
func (c *conn) reserveDecoding() error {
	if cost := 2*len(c.unfed) + itemCost*c.current.Items; cost > busyBuffer {
		return c.reserve(cost)
	}
	return nil
}

// forgetPacket lets go of the last packet, which an idle client would else keep in memory.
func (c *conn) forgetPacket() {
	c.unfed, c.payload, c.current.Properties = nil, nil, nil
	if c.reserved > 0 {
		c.engine.room.packets.Add(-c.reserved)
		c.reserved = 0
	}
}
