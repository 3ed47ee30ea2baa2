// Package message holds an application message in the form that all its
// receivers share.
package message

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// Message never changes once it is routed. Its parts are already in wire form,
// so a delivery only puts a few bytes of header around them.
type Message struct {
	Topic      string
	Properties []byte // encoded; without the expiry
	Payload    []byte
	Sender     string // the client id, for No Local
	Received   time.Time
	Level      int    // 0 is the most urgent
	Expiry     uint32 // seconds after Received, if Expires
	Expires    bool
	QoS        byte
	Retain     bool
	Latest     bool // at QoS 0, a newer message on the topic replaces it while it waits
	Lossless   bool // its publisher waits for room
	State      bool // it is dropped if a newer message on the topic overtakes it; no two such have the same Received

	noControls bool // Scan has found none
}

// overhead is about what a message's struct, packet header and place in a queue take.
const overhead = 192

// Cost is the memory that a queue is charged for holding the message.
func (m *Message) Cost() int {
	return len(m.Topic) + len(m.Properties) + len(m.Payload) + overhead
}

// Expired tells whether the message has outlived its expiry interval. An
// interval of 0 counts as one second, so that a ready subscriber still gets it.
func (m *Message) Expired(now time.Time) bool {
	return m.Expires && now.Sub(m.Received) >= time.Duration(max(m.Expiry, 1))*time.Second
}

// HasControls tells whether the strings that a receiver of this MQTT version gets hold a control character.
func (m *Message) HasControls(version byte) bool {
	return !m.noControls && (wire.HasControls(m.Topic) || version == wire.V5 && wire.PropertiesHaveControls(m.Properties))
}

// Scan is HasControls for all strings, before the message is routed. It spares each delivery the search.
func (m *Message) Scan() (hasControls bool) {
	if !m.noControls && !m.HasControls(wire.V5) {
		m.noControls = true
	}
	return !m.noControls
}

// SkipScan is for a caller that has seen that the message's strings hold no control character.
func (m *Message) SkipScan() { m.noControls = true }

func (m *Message) secondsLeft(now time.Time) uint32 {
	waited := max(int64(now.Sub(m.Received)/time.Second), 0)
	return uint32(max(int64(m.Expiry)-waited, 0))
}

// Delivery is a message on its way to one session.
type Delivery struct {
	*Message
	Via    *Via // nil for a plain subscription with no identifier
	QoS    byte
	Retain bool
	// Awaited tells that its publisher has waited for room, so that no budget refuses it. It is not stored.
	Awaited bool
}

// Via tells which of a session's subscriptions matched.
type Via struct {
	IDs   []uint32 // their subscription identifiers
	Share string   // the whole filter of a shared subscription

	// These two are not stored.
	Member string // the member that is meant, where the session stands for another node
	Tries  uint8  // how many members have left with it in hand
}

// Merge returns one delivery that serves two of a session's subscriptions. The other may be zero, or an earlier result.
func (d Delivery) Merge(other Delivery) Delivery {
	d.QoS, d.Retain = max(d.QoS, other.QoS), d.Retain || other.Retain
	switch {
	case other.Via == nil:
	case d.Via == nil:
		d.Via = other.Via
	case len(other.Via.IDs) == 1: // it is a subscription's, and must not change
		d.Via = &Via{IDs: slices.Concat(other.Via.IDs, d.Via.IDs)}
	default:
		other.Via.IDs = append(other.Via.IDs, d.Via.IDs...)
		d.Via = other.Via
	}
	return d
}

// Size returns the length of the delivery's PUBLISH packet.
func (d *Delivery) Size(version byte) int {
	remaining, _ := d.lengths(version)
	return 1 + wire.VarintSize(remaining) + remaining
}

func (d *Delivery) lengths(version byte) (remaining, properties int) {
	remaining = 2 + len(d.Topic) + len(d.Payload)
	if d.QoS > 0 {
		remaining += 2
	}
	if version < wire.V5 {
		return remaining, 0
	}
	properties = len(d.Properties)
	if d.Expires {
		properties += 5
	}
	if d.Via != nil {
		for _, id := range d.Via.IDs {
			properties += 1 + wire.VarintSize(int(id))
		}
	}
	return remaining + wire.VarintSize(properties) + properties, properties
}

// AppendHeader appends all of the PUBLISH packet but its payload.
func (d *Delivery) AppendHeader(b []byte, version byte, id uint16, dup bool, now time.Time) []byte {
	first := wire.Publish<<4 | d.QoS<<1
	if dup {
		first |= 8
	}
	if d.Retain {
		first |= 1
	}
	remaining, properties := d.lengths(version)
	b = wire.AppendString(wire.AppendVarint(append(b, first), remaining), d.Topic)
	if d.QoS > 0 {
		b = binary.BigEndian.AppendUint16(b, id)
	}
	if version < wire.V5 {
		return b
	}
	b = wire.AppendVarint(b, properties)
	if d.Expires {
		b = binary.BigEndian.AppendUint32(append(b, wire.PropExpiry), d.secondsLeft(now))
	}
	if d.Via != nil {
		for _, id := range d.Via.IDs {
			b = wire.AppendVarint(append(b, wire.PropSubscriptionID), int(id))
		}
	}
	return append(b, d.Properties...)
}

// Stored is a delivery as the disk gives it back.
type Stored struct {
	Delivery
	Order    uint64 // rises with each delivery to the session
	ID       uint16 // its packet identifier, if it has been sent
	Released bool   // PUBREC has come for it
}

// Span is a run of one level's stored deliveries: all whose order is within its bounds.
type Span struct {
	First, Last uint64
	Count       int
}

// Mark stands for the newest state message of a topic that a session has been sent.
type Mark struct {
	Order    uint64
	Received int64 // Unix nanoseconds
}
