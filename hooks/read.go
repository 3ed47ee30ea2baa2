package hooks

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

const (
	// largestConnect bounds what a stranger can make the broker hold.
	largestConnect = 256 << 10
	// A publisher yields after this many deliveries, which take a few hundred microseconds.
	turnLength = 2560
	// A write costs about as much as writeWork deliveries. While more is waiting to be read, a publisher
	// does that much for each dispatcher before it wakes them, up to longestBatch.
	writeWork, longestBatch = 320, 12 * turnLength
	// A payload of this size goes around mochi, which would copy it twice.
	largePayload = 256
	// What a PUBLISH costs beside its deliveries.
	packetWork, bytesPerWork = 4, 256
)

// reading is the state of the inbound side.
type reading struct {
	inbox
	now       time.Time    // when the last bytes arrived
	current   wire.Checked // the packet that mochi is working on
	unfed     []byte       // the part of it that mochi has yet to read
	payload   []byte       // its payload, if mochi is not given that
	plain     plainPublish
	taken     bool     // the hook has taken the next packet from the inbox
	failure   error    // that it has met in doing so
	packets   int64    // read, and not yet in the ledger
	ended     bool     // nothing more is to be read
	choosing  bool     // the dispatcher is paused until the client has taken its next jobs
	decoder   *decoder // nil while the client is quiet
	reserved  int64    // of limits.packet_memory, for the packet in hand
	unflushed int      // since the dispatchers were woken, in deliveries
	flushFunc func()   // flush, made once
	worked    int      // since the last read or turn, in deliveries
}

// Read gives mochi one packet at a time, and only one that has passed wire.Check.
// mochi's decoder accepts much that is malformed, panics on some of it, and tells
// the client no reason.
func (c *conn) Read(p []byte) (int, error) {
	for len(c.unfed) == 0 {
		if err := c.next(); err != nil {
			c.kick(err) // as it is, before mochi wraps it
			return 0, err
		}
	}
	n := copy(p, c.unfed)
	c.unfed = c.unfed[n:]
	return n, nil
}

// work notes a PUBLISH, and lets other connections go first once this one has had its turn.
// The turn lasts for as long as an alarm waits to be flushed.
func (c *conn) work(m *message.Message, deliveries int) {
	cost, wakes := packetWork+deliveries+len(m.Payload)/bytesPerWork, &c.client.Wakes
	if c.worked, c.unflushed = c.worked+cost, c.unflushed+cost; c.worked < turnLength {
		return
	}
	if c.unflushed >= min(wakes.Writes()*writeWork, longestBatch) {
		c.flush()
	} else if wakes.Urgent() {
		return
	}
	c.worked = 0
	netpoll.Yield()
}

// next takes one packet from the inbox.
func (c *conn) next() error {
	if c.taken {
		c.taken = false
		return nil
	}
	c.forgetPacket()
	if err := c.limitReadAhead(); err != nil {
		return err
	}
	header, size, err := c.await()
	if err != nil {
		return err
	}
	packet := c.unread[:size]
	c.unread = c.unread[size:]
	own := c.arrived()
	c.packets++
	var fault *wire.Fault
	if c.current, fault = wire.Check(packet, header, c.peer.Version); c.peer.Version == 0 {
		c.greet(&c.current)
	}
	if fault != nil {
		return fault
	}
	if c.unflushed > 0 && c.current.Kind != wire.Publish && c.client.Wakes.Urgent() {
		c.client.Wakes.Flush() // what follows may take long
	}
	if c.hooked != nil && !c.ackRead() {
		return net.ErrClosed
	}
	// Packet identifiers are priomq's alone: mochi keeps both directions' in one map.
	switch ack := &c.current; ack.Kind {
	case wire.Puback, wire.Pubrec, wire.Pubcomp:
		c.acknowledged(wire.Ack{Kind: ack.Kind, Code: ack.Code, ID: ack.ID})
	case wire.Pubrel:
		c.release(ack.ID)
	case wire.Pingreq:
		c.replies = append(c.replies, wire.Pingresp<<4, 0)
	default:
		if c.peer.Version == wire.V31 || c.current.Bridge {
			c.current.Modernize(packet, header) // mochi holds both to the rules of 3.1.1
		}
		if ack.Kind == wire.Publish && c.hooked == nil && size-ack.Payload <= longestPlainHead {
			c.unfed, c.plain = emptyPublish, plainPublish{packet, header, own}
			return nil
		}
		if c.unfed, c.payload = packet, nil; ack.Payload >= largePayload {
			c.unfed, c.payload = wire.CutPayload(packet, header, ack.Payload)
			if !own || len(c.unfed) > size/64 { // else it keeps little beside itself alive
				c.payload = bytes.Clone(c.payload)
			}
		}
		return c.reserveDecoding()
	}
	return nil
}

// acknowledged applies an acknowledgement, and the plain ones that follow it, under one lock.
func (c *conn) acknowledged(first wire.Ack) {
	acks := append(make([]wire.Ack, 0, 64), first)
	for len(acks) < cap(acks) && (c.hooked == nil || !c.hooked.hooks.wants(mqtt.OnPacketRead)) {
		ack, size := wire.PlainAck(c.unread)
		if size == 0 {
			break
		}
		acks, c.unread = append(acks, ack), c.unread[size:]
		c.packets++
	}
	if !c.choosing && c.client.InGroup() {
		c.choosing = true
		c.dispatcher.Pause() // if it is running, it would fill the room before a more urgent job is taken
	}
	if !c.dispatcher.TryAcked(acks, c.now) {
		c.abort(&wire.Fault{Code: wire.ProtocolError, Reason: "an acknowledgement of the wrong kind: QoS 1 takes PUBACK, and QoS 2 takes PUBREC and then PUBCOMP"})
	}
}

// greet notes what even a refusal of the CONNECT must respect.
func (c *conn) greet(connect *wire.Checked) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.peer.Version, c.peer.MaxPacket = connect.Version, connect.MaxPacket
}

// await reads until a whole packet is in the inbox.
func (c *conn) await() (header, size int, err error) {
	for !c.ended {
		header, size, fault := wire.Measure(c.unread)
		switch {
		case c.client == nil && !mayBeConnect(c.unread):
			return 0, 0, errors.New("the first packet is not an MQTT CONNECT; is this the right port and scheme?")
		case fault != nil:
			return 0, 0, fault
		case size > c.engine.options.MaxPacket || c.client == nil && size > largestConnect:
			return 0, 0, c.tooLarge(header, size)
		case size > 0 && size <= len(c.unread):
			return header, size, nil
		}
		if err := c.receive(size); err != nil {
			return 0, 0, err
		}
	}
	return 0, 0, net.ErrClosed
}

// mayBeConnect judges a connection's first bytes. Those of TLS have the type of a CONNECT too.
func mayBeConnect(start []byte) bool {
	const tlsHandshake = "\x16\x03"
	return len(start) == 0 || start[0]>>4 == wire.Connect && !bytes.HasPrefix(start, []byte(tlsHandshake))
}

func (c *conn) tooLarge(header, size int) *wire.Fault {
	if c.client != nil {
		return &wire.Fault{Code: wire.TooLarge, Reason: fmt.Sprintf("a packet of %d bytes exceeds limits.max_packet", size)}
	}
	begun, _ := wire.Check(c.unread, header, 0) // for the version to answer in, if it has arrived
	c.greet(&begun)
	return &wire.Fault{Code: wire.TooLarge, Reason: fmt.Sprintf("a CONNECT of %d bytes is too large", size)}
}

// receive waits for more bytes. Dispatchers are woken here, once for all the packets that
// have arrived, so that their writes batch.
func (c *conn) receive(want int) error {
	publishing := c.unflushed > 0 && c.current.Kind == wire.Publish && c.hold == nil && want <= busyBuffer
	if publishing && c.link.BeforeWait(c.flushFunc) {
		defer c.link.BeforeWait(nil)
	} else {
		c.flush()
	}
	if c.client != nil {
		c.client.Wakes.KeepPace(c.filled)
	}
	if err := c.makeRoom(want); err != nil {
		return err
	}
	waits := !c.filled
	if waits {
		if c.worked = 0; cap(c.replies) > idleBuffer && len(c.replies) == 0 {
			c.replies = nil
		}
	}
	held := len(c.unread)
	var err error
	if c.hold == nil {
		err = c.fill(c.link, want)
	} else {
		err = c.fillHolding(want)
	}
	c.engine.options.Ledger.BytesReceived.Add(int64(len(c.unread) - held))
	// Many publishers may have become ready together, so a batch queues for its first turn too.
	if waits && c.filled {
		c.worked = turnLength
	}
	c.now = time.Now()
	return err
}
