package wire

import (
	"slices"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// Checked holds the fields of a packet that mochi's decoder loses or misreads.
type Checked struct {
	Kind       byte
	Version    byte   // of a CONNECT
	Bridge     bool   // of a CONNECT whose version has flagBridge
	MaxPacket  int    // of a CONNECT, even a faulty one; 0 is no limit
	Code       Code   // of an acknowledgement or a DISCONNECT
	ID         uint16 // of an acknowledgement, or of a PUBLISH at QoS 1 or 2
	Topic      int    // the length of a PUBLISH's
	Printable  bool   // its strings are printable ASCII
	Items      int    // how many properties and filters it has
	Payload    int    // the length of a PUBLISH's
	Properties []byte // of a PUBLISH, or of the will in a CONNECT; part of the packet

	seen         propertySet // of a PUBLISH
	connectFlags byte        // without those for fields that MQTT 3.1 left out
}

// Check tests one whole packet from a client against the standard. The header
// length is Measure's, and the version is 0 until a CONNECT has passed.
func Check(packet []byte, header int, version byte) (Checked, *Fault) {
	kind, flags := packet[0]>>4, packet[0]&0x0f
	c := checker{cursor: cursor{rest: packet[header:]}, Checked: Checked{Kind: kind, Version: version}}
	if kind == Connect {
		c.require(version == 0, ProtocolError, "a second CONNECT on one connection")
		c.protocol()
	}
	c.flags(flags)
	c.require(c.Version < V5 || header == 2 || packet[header-1] != 0, Malformed, "the remaining length is longer than it needs to be")
	switch kind {
	case Publish:
		c.publish(flags)
	case Puback, Pubrec, Pubrel, Pubcomp:
		c.ID = c.packetID()
		c.outcome(inAck)
	case Connect:
		c.connect()
	case Subscribe, Unsubscribe:
		c.filters()
	case Disconnect:
		c.outcome(inDisconnect)
	case Pingreq:
	case 0:
		c.fail(Malformed, "packet type 0 is reserved")
	case Auth:
		c.fail(ProtocolError, "AUTH without an authentication method")
	default:
		c.fail(ProtocolError, "only a server may send this type of packet")
	}
	c.require(!c.more(), Malformed, "the packet has bytes after its last field")
	c.Items, c.Printable = c.items, !c.unusual
	return c.Checked, c.fault
}

// Alias returns the Topic Alias of a PUBLISH, or 0.
func (c *Checked) Alias() uint16 {
	for block := (cursor{rest: c.Properties}); c.seen.has(propAlias) && block.more(); {
		if id := block.varint(); id != propAlias {
			block.value(id)
		} else {
			return uint16(block.number(2))
		}
	}
	return 0
}

// AllForwarded tells whether a PUBLISH has only properties that travel with its message as they are.
func (c *Checked) AllForwarded() bool { return c.seen&(1<<propAlias|1<<PropExpiry) == 0 }

// Ack is a PUBACK, PUBREC or PUBCOMP.
type Ack struct {
	Kind byte
	Code Code
	ID   uint16
}

// PlainAck reads an Ack of the commonest form, four bytes that need no other
// check, from the start of b.
func PlainAck(b []byte) (ack Ack, size int) {
	if len(b) < 4 || b[1] != 2 || b[2]|b[3] == 0 || b[0] != Puback<<4 && b[0] != Pubrec<<4 && b[0] != Pubcomp<<4 {
		return Ack{}, 0
	}
	return Ack{Kind: b[0] >> 4, ID: uint16(b[2])<<8 | uint16(b[3])}, 4
}

type checker struct {
	cursor
	Checked
}

func (c *checker) flags(flags byte) {
	if c.Kind == Publish {
		c.require(flags&6 != 6, Malformed, "the QoS is 3")
		c.require(flags&14 != 8 || c.Version == V31, ProtocolError, "DUP is set at QoS 0")
	} else {
		c.require(flags == reservedFlags(c.Kind) || c.Version == V31, Malformed, "the reserved header flags are wrong")
	}
}

func reservedFlags(kind byte) byte {
	if kind == Pubrel || kind == Subscribe || kind == Unsubscribe {
		return 2
	}
	return 0
}

// Modernize rewrites a checked MQTT 3.1 packet, or a bridge's CONNECT, in place,
// so that its flags are as 3.1.1 demands.
func (c Checked) Modernize(packet []byte, header int) {
	if c.Kind != Publish {
		packet[0] = c.Kind<<4 | reservedFlags(c.Kind)
	} else if packet[0]&6 == 0 {
		packet[0] &^= 8
	}
	if c.Kind == Connect {
		afterName := packet[header+2+int(packet[header+1]):]
		afterName[0], afterName[1] = c.Version, c.connectFlags
	}
}

// CutPayload splits a PUBLISH, in place, into one that has no payload, and the payload.
func CutPayload(packet []byte, header, size int) (bare, payload []byte) {
	end := len(packet) - size
	start := header - 1 - VarintSize(end-header)
	AppendVarint(append(packet[start:start], packet[0]), end-header)
	return packet[start:end], packet[end:]
}

func (c *checker) propertiesIfV5(allowed propertySet) (block []byte, seen propertySet) {
	if c.Version < V5 {
		return nil, 0
	}
	return c.properties(allowed)
}

func (c *checker) publish(flags byte) {
	name := c.text()
	c.require(!hasWildcard(name), BadTopic, "the topic name holds a wildcard")
	if flags&6 != 0 {
		c.ID = c.packetID()
	}
	c.Properties, c.seen = c.propertiesIfV5(inPublish)
	c.require(len(name) > 0 || c.seen.has(propAlias), ProtocolError, "PUBLISH has neither a topic nor an alias")
	c.require(!c.seen.has(PropSubscriptionID), ProtocolError, "a client's PUBLISH holds a subscription identifier")
	c.Topic, c.Payload, c.rest = len(name), len(c.rest), nil
}

// outcome reads the optional reason code and properties that end a packet.
func (c *checker) outcome(allowed propertySet) {
	if c.Version == V5 && c.more() {
		c.Code = Code(c.number(1))
		c.require(c.Code.definedFor(c.Kind), ProtocolError, "the reason code is not one of this packet's")
		if c.more() {
			c.properties(allowed)
		}
	}
}

// definedFor tells whether the standard lists the code for an acknowledgement or a DISCONNECT.
func (c Code) definedFor(kind byte) bool {
	switch kind {
	case Puback, Pubrec:
		return slices.Contains([]Code{Success, NoSubscribers, Unspecified, NotUnderstood, NotAuthorized, BadTopic, PacketIDInUse, QuotaExceeded, 0x99}, c)
	case Pubrel, Pubcomp:
		return c == Success || c == UnknownPacketID
	default:
		const withWill, last = 0x04, 0xA2
		elsewhere := []Code{UnsupportedVersion, BadClientID, BadLogin, Unavailable, 0x8A, 0x91, UnknownPacketID}
		return c == Success || c == withWill || c.Failed() && c <= last && !slices.Contains(elsewhere, c)
	}
}

func (c *checker) filters() {
	c.packetID()
	if c.Kind == Subscribe {
		c.propertiesIfV5(inSubscribe)
	} else {
		c.propertiesIfV5(inUnsubscribe)
	}
	c.require(c.more(), ProtocolError, "the packet names no topic filter")
	for c.more() {
		c.items++
		// MQTT 5 has a code for each bad filter. The older versions demand a close.
		filter := c.text()
		c.require(c.Version == V5 || topic.ValidFilter(string(filter)), BadFilter, "the topic filter is not valid")
		if c.Kind == Subscribe {
			options := c.number(1)
			c.require(options < 4 || c.Version == V5 && options < 64, Malformed, "reserved subscription options are set")
			c.require(options&3 != 3, ProtocolError, "the subscription's QoS is 3")
			c.require(options>>4 != 3, ProtocolError, "Retain Handling is 3")
		}
	}
}

// The flags of CONNECT.
const (
	flagReserved   = 0x01
	flagWill       = 0x04
	flagWillQoS    = 0x18
	flagWillRetain = 0x20
	flagPassword   = 0x40
	flagUser       = 0x80
)

func (c *checker) connect() {
	flags := byte(c.number(1))
	c.take(2) // keep-alive
	block, seen := c.propertiesIfV5(inConnect)
	c.MaxPacket = maxPacketIn(block)
	if c.Version == V31 {
		if flags &^= flagReserved; flags&flagWill == 0 {
			flags &^= flagWillQoS | flagWillRetain
		}
	}
	c.require(flags&flagReserved == 0, Malformed, "the reserved connect flag is set")
	c.require(flags&flagWillQoS != flagWillQoS, Malformed, "the will's QoS is 3")
	c.require(flags&flagWill != 0 || flags&(flagWillQoS|flagWillRetain) == 0, Malformed, "will flags are set without a will")
	c.require(c.Version == V5 || flags&(flagUser|flagPassword) != flagPassword, Malformed, "a password without a user name")
	c.require(seen.has(propAuthMethod) || !seen.has(propAuthData), ProtocolError, "authentication data without a method")
	c.require(!seen.has(propAuthMethod), BadAuthMethod, "enhanced authentication is not supported; use a password or a certificate")
	c.text() // client id
	if flags&flagWill != 0 {
		c.Properties, _ = c.propertiesIfV5(inWill)
		name := c.text()
		c.require(len(name) > 0 && !hasWildcard(name), BadTopic, "the will's topic is empty or holds a wildcard")
		c.binary()
	}
	c.connectFlags = flags
	if c.follows(flagUser) {
		c.text()
	}
	if c.follows(flagPassword) {
		c.binary()
	}
}

// follows tells whether a CONNECT has the field that a flag announces. In MQTT 3.1
// the packet may end before it all the same.
func (c *checker) follows(flag byte) bool {
	if c.Version == V31 && !c.more() {
		c.connectFlags &^= flag
	}
	return c.connectFlags&flag != 0
}

// flagBridge is added to the version by a bridge from Mosquitto, before MQTT 5.
const flagBridge = 0x80

func (c *checker) protocol() {
	name, version := string(c.binary()), byte(c.number(1))
	if c.Bridge = version == V31|flagBridge || version == V311|flagBridge; c.Bridge {
		version &^= flagBridge
	}
	switch {
	case name == "MQTT" && (version == V311 || version == V5), name == "MQIsdp" && version == V31:
		c.Version = version
	case name == "MQTT", name == "MQIsdp":
		c.fail(UnsupportedVersion, "the protocol version is not 3.1, 3.1.1 or 5")
	default:
		c.fail(Malformed, "the protocol name is not MQTT")
	}
}
