// Package wire knows the bytes of MQTT where mochi's codec is too lenient or
// too slow: it checks inbound packets strictly, and it encodes the replies that
// priomq sends itself.
package wire

import "encoding/binary"

// Protocol versions, as CONNECT names them.
const (
	V31  = 3
	V311 = 4
	V5   = 5
)

// Packet types.
const (
	Connect = iota + 1
	Connack
	Publish
	Puback
	Pubrec
	Pubrel
	Pubcomp
	Subscribe
	Suback
	Unsubscribe
	Unsuback
	Pingreq
	Pingresp
	Disconnect
	Auth
)

// MaxPacket is the size of the largest packet that MQTT can express.
const MaxPacket = 5 + maxVarint

const maxVarint = 1<<28 - 1

// Code is an MQTT 5 reason code.
type Code byte

// The reason codes that priomq sends or acts on.
const (
	Success             Code = 0x00
	NoSubscribers       Code = 0x10
	NoSubscription      Code = 0x11
	Unspecified         Code = 0x80
	Malformed           Code = 0x81
	ProtocolError       Code = 0x82
	NotUnderstood       Code = 0x83
	UnsupportedVersion  Code = 0x84
	BadClientID         Code = 0x85
	BadLogin            Code = 0x86
	NotAuthorized       Code = 0x87
	Unavailable         Code = 0x88 // only in CONNACK
	Busy                Code = 0x89
	ShuttingDown        Code = 0x8B
	BadAuthMethod       Code = 0x8C
	KeepAliveTimeout    Code = 0x8D
	TakenOver           Code = 0x8E
	BadFilter           Code = 0x8F
	BadTopic            Code = 0x90
	PacketIDInUse       Code = 0x91
	UnknownPacketID     Code = 0x92
	ReceiveMaxExceeded  Code = 0x93
	BadAlias            Code = 0x94
	TooLarge            Code = 0x95
	QuotaExceeded       Code = 0x97
	AdministrativeClose Code = 0x98
)

// Failed tells whether the code reports an error.
func (c Code) Failed() bool { return c >= Unspecified }

// Fault is a refusal: the code for the client, and the reason for its user and
// for the log.
type Fault struct {
	Code   Code
	Reason string
}

func (f *Fault) Error() string { return f.Reason }

// AppendVarint appends a Variable Byte Integer.
func AppendVarint(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

// VarintSize returns the length of n as a Variable Byte Integer.
func VarintSize(n int) int {
	size := 1
	for ; n >= 0x80; n >>= 7 {
		size++
	}
	return size
}

// AppendString appends a string with its two-byte length.
func AppendString(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(s))), s...)
}

// Measure reads the fixed header at the start of b. It returns the length of
// that header and of the whole packet, or zeros if b ends too soon to tell.
func Measure(b []byte) (header, size int, fault *Fault) {
	remaining := 0
	for i := 1; i < len(b); i++ {
		remaining |= int(b[i]&0x7f) << (7 * (i - 1))
		if b[i] < 0x80 {
			return i + 1, i + 1 + remaining, nil
		}
		if i == 4 {
			return 0, 0, &Fault{Malformed, "the remaining length takes more than four bytes"}
		}
	}
	return 0, 0, nil
}

// Count returns the number of packets in a run of whole ones.
func Count(packets []byte) (n int) {
	for ; len(packets) > 0; n++ {
		_, size, _ := Measure(packets)
		packets = packets[size:]
	}
	return n
}

// Transient tells whether a refusal is temporary, and no fault of the message. Brokers
// use some of these codes where the standard does not list them.
func (c Code) Transient() bool {
	const rateTooHigh = 0x96
	return c == QuotaExceeded || c == PacketIDInUse || c == Unavailable || c == Busy || c == rateTooHigh
}
