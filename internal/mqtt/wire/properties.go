package wire

import (
	"encoding/binary"
	"fmt"
	"iter"
)

// Property identifiers.
const (
	propPayloadFormat   = 0x01
	PropExpiry          = 0x02
	propContentType     = 0x03
	propResponseTopic   = 0x08
	propCorrelationData = 0x09
	PropSubscriptionID  = 0x0B
	propSessionExpiry   = 0x11
	propAuthMethod      = 0x15
	propAuthData        = 0x16
	propProblemInfo     = 0x17
	propWillDelay       = 0x18
	propResponseInfo    = 0x19
	propServerReference = 0x1C
	propReasonString    = 0x1F
	propReceiveMaximum  = 0x21
	propAliasMaximum    = 0x22
	propAlias           = 0x23
	propUser            = 0x26
	propMaxPacket       = 0x27
)

// propertySet has one bit for each identifier.
type propertySet uint64

func (s propertySet) has(id uint32) bool { return s>>id&1 == 1 }

// What a client may put in each packet.
const (
	inMessage propertySet = 1<<propPayloadFormat | 1<<PropExpiry | 1<<propContentType |
		1<<propResponseTopic | 1<<propCorrelationData | 1<<propUser
	inConnect propertySet = 1<<propSessionExpiry | 1<<propAuthMethod | 1<<propAuthData | 1<<propProblemInfo |
		1<<propResponseInfo | 1<<propReceiveMaximum | 1<<propAliasMaximum | 1<<propMaxPacket | 1<<propUser
	inPublish                 = inMessage | 1<<propAlias | 1<<PropSubscriptionID
	inWill                    = inMessage | 1<<propWillDelay
	inUnsubscribe propertySet = 1 << propUser
	inSubscribe               = inUnsubscribe | 1<<PropSubscriptionID
	inAck         propertySet = 1<<propReasonString | 1<<propUser
	inDisconnect              = inAck | 1<<propSessionExpiry | 1<<propServerReference
)

// properties checks a property block, and returns it without its length.
func (c *cursor) properties(allowed propertySet) (block []byte, seen propertySet) {
	block = c.take(int(c.varint()))
	inner := cursor{rest: block}
	for inner.more() {
		id := inner.varint()
		switch {
		case !allowed.has(id):
			inner.fail(Malformed, fmt.Sprintf("property %#02x does not belong in this packet", id))
		case seen.has(id) && id != propUser:
			inner.fail(ProtocolError, fmt.Sprintf("property %#02x appears twice", id))
		default:
			seen |= 1 << id
			c.items++
			inner.value(id)
		}
	}
	if c.unusual = c.unusual || inner.unusual; inner.fault != nil {
		c.fail(inner.fault.Code, inner.fault.Reason)
	}
	return block, seen
}

// value reads and checks the value of one property.
func (c *cursor) value(id uint32) {
	switch id {
	case propUser:
		c.text()
		c.text()
	case propPayloadFormat, propProblemInfo, propResponseInfo:
		c.require(c.number(1) <= 1, ProtocolError, "a yes-or-no property is neither 0 nor 1")
	case PropExpiry, propSessionExpiry, propWillDelay:
		c.take(4)
	case propContentType, propAuthMethod, propServerReference, propReasonString:
		c.text()
	case propCorrelationData, propAuthData:
		c.binary()
	case propAliasMaximum:
		c.take(2)
	case propResponseTopic:
		topic := c.text()
		c.require(len(topic) > 0 && !hasWildcard(topic), ProtocolError, "the response topic is empty or holds a wildcard")
	case PropSubscriptionID:
		c.require(c.varint() > 0, ProtocolError, "the subscription identifier is 0")
	case propReceiveMaximum:
		c.require(c.number(2) > 0, ProtocolError, "Receive Maximum is 0")
	case propMaxPacket:
		c.require(c.number(4) > 0, ProtocolError, "Maximum Packet Size is 0")
	case propAlias:
		c.require(c.number(2) > 0, BadAlias, "the topic alias is 0")
	}
}

// maxPacketIn returns a block's Maximum Packet Size, or 0 if there is none before its first fault.
func maxPacketIn(block []byte) int {
	for c := (cursor{rest: block}); c.more(); {
		id := c.varint()
		if id == propMaxPacket {
			return int(min(c.number(4), MaxPacket))
		}
		if !inConnect.has(id) {
			break
		}
		c.value(id)
	}
	return 0
}

// Forwarded copies, from a checked block, the properties that travel with a
// message, byte for byte and in order. It leaves out the User Properties whose
// key omit selects (omit may be nil), and returns the expiry apart, because that
// counts down.
func Forwarded(block []byte, omit func(key string) bool) (kept []byte, expiry uint32, expires bool) {
	for c := (cursor{rest: block}); c.more(); {
		property := c.rest
		id := c.varint()
		c.value(id)
		property = property[:len(property)-len(c.rest)]
		switch {
		case id == PropExpiry:
			expiry, expires = binary.BigEndian.Uint32(property[1:]), true
		case !inMessage.has(id):
		case id == propUser && omit != nil && omit(string((&cursor{rest: property[1:]}).binary())):
		default:
			if kept == nil {
				kept = make([]byte, 0, len(property)+len(c.rest))
			}
			kept = append(kept, property...)
		}
	}
	return kept, expiry, expires
}

// UserProperties yields the User Properties of a checked block, in order.
func UserProperties(block []byte) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for key, value := range UserPropertyBytes(block) {
			if !yield(string(key), string(value)) {
				return
			}
		}
	}
}

// UserPropertyBytes is UserProperties without the copies.
func UserPropertyBytes(block []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for c := (cursor{rest: block}); c.more(); {
			if id := c.varint(); id != propUser {
				c.value(id)
			} else if !yield(c.binary(), c.binary()) {
				return
			}
		}
	}
}

// AppendUserProperty appends a User Property to a block.
func AppendUserProperty(block []byte, key, value string) []byte {
	return AppendString(AppendString(append(block, propUser), key), value)
}

// HasUserProperty tells whether a checked block has a User Property whose key passes a test.
func HasUserProperty(block []byte, test func(key []byte) bool) bool {
	for key := range UserPropertyBytes(block) {
		if test(key) {
			return true
		}
	}
	return false
}
