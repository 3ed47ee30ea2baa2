package wire

import "strconv"

// Peer is what a client has said about the packets that it can take.
type Peer struct {
	Version        byte
	ReceiveMaximum int
	MaxPacket      int    // 0 is no limit
	Terse          bool   // Request Problem Information was 0
	NoControls     bool   // it is sent no string for which HasControls holds
	AliasMaximum   uint16 // used only toward a broker
}

// Accepts tells whether the client takes a packet of this size.
func (p *Peer) Accepts(size int) bool {
	return size <= MaxPacket && (p.MaxPacket == 0 || size <= p.MaxPacket)
}

// AppendAck appends a PUBACK, PUBREC, PUBREL or PUBCOMP. The reason may be empty.
func (p Peer) AppendAck(b []byte, kind byte, id uint16, code Code, reason string) []byte {
	first := kind<<4 | reservedFlags(kind)
	if p.Version < V5 || code == Success {
		return append(b, first, 2, byte(id>>8), byte(id))
	}
	if reason == "" || p.Terse {
		return append(b, first, 3, byte(id>>8), byte(id), byte(code))
	}
	return p.appendExplained(b, first, []byte{byte(id >> 8), byte(id), byte(code)}, reason)
}

// AppendPartialAck appends a successful PUBACK or PUBREC for a message that some sessions
// have refused. The User Property "dropped" has their number, if the client takes it.
func (p Peer) AppendPartialAck(b []byte, kind byte, id uint16, dropped int) []byte {
	if p.Version < V5 || p.Terse {
		return p.AppendAck(b, kind, id, Success, "")
	}
	property := AppendUserProperty(nil, "dropped", strconv.Itoa(dropped))
	return p.appendOptional(b, kind<<4, []byte{byte(id >> 8), byte(id), byte(Success)}, property)
}

// Results returns a SUBACK or an UNSUBACK.
func (p Peer) Results(kind byte, id uint16, codes []Code) []byte {
	body := []byte{byte(id >> 8), byte(id)}
	if p.Version == V5 {
		body = append(body, 0) // no properties
	} else if kind == Unsuback {
		codes = nil
	}
	for _, code := range codes {
		if p.Version < V5 && code.Failed() {
			code = Unspecified
		}
		body = append(body, byte(code))
	}
	return appendPacket(nil, kind<<4, body)
}

// Refusal returns the CONNACK that turns a client away, or nil where the
// client's version has no code for the fault, or the client takes no packet of that size.
func (p Peer) Refusal(f *Fault) []byte {
	if p.Version == V5 {
		if shortest := 5; !p.Accepts(shortest) {
			return nil
		}
		return p.appendExplained(nil, Connack<<4, []byte{0, byte(f.Code)}, f.Reason)
	}
	code, ok := returnCodes[f.Code]
	if !ok {
		return nil
	}
	return []byte{Connack << 4, 2, 0, code}
}

var returnCodes = map[Code]byte{
	UnsupportedVersion: 1,
	BadClientID:        2,
	Unavailable:        3,
	Busy:               3,
	QuotaExceeded:      3,
	BadLogin:           4,
	NotAuthorized:      5,
}

// Farewell returns the DISCONNECT for a fault, or nil before MQTT 5, where only
// clients send one.
func (p Peer) Farewell(f *Fault) []byte {
	if p.Version < V5 {
		return nil
	}
	return p.appendExplained(nil, Disconnect<<4, []byte{byte(f.Code)}, f.Reason)
}

// appendExplained ends a packet with a Reason String, if the client has room for it.
func (p Peer) appendExplained(b []byte, first byte, body []byte, reason string) []byte {
	return p.appendOptional(b, first, body, AppendString([]byte{propReasonString}, reason))
}

// appendOptional ends a packet with a property, if the client has room for it.
func (p Peer) appendOptional(b []byte, first byte, body, property []byte) []byte {
	remaining := len(body) + VarintSize(len(property)) + len(property)
	if !p.Accepts(1 + VarintSize(remaining) + remaining) {
		property = nil
	}
	return appendPacket(b, first, append(AppendVarint(body, len(property)), property...))
}

func appendPacket(b []byte, first byte, body []byte) []byte {
	return append(AppendVarint(append(b, first), len(body)), body...)
}
