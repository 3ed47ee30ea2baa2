package wire

import (
	"bufio"
	"fmt"
	"io"
)

// Oversized is ReadPacket's error for a packet above the limit, of which it has read nothing.
type Oversized struct{ Header, Size int }

func (o Oversized) Error() string {
	return fmt.Sprintf("a packet of %d bytes exceeds limits.max_packet", o.Size)
}

// PeekPacket returns the lengths of the next packet's fixed header and of all of it, and reads neither.
func PeekPacket(r *bufio.Reader) (header, size int, err error) {
	for n := 2; header == 0; n++ {
		start, err := r.Peek(n)
		if err != nil {
			return 0, 0, err
		}
		var fault *Fault
		if header, size, fault = Measure(start); fault != nil {
			return 0, 0, fault
		}
	}
	return header, size, nil
}

// ReadPacket returns the next packet from another broker, in memory of its own, and
// the length of its fixed header.
func ReadPacket(r *bufio.Reader, limit int) (packet []byte, header int, err error) {
	header, size, err := PeekPacket(r)
	if err != nil {
		return nil, 0, err
	}
	if size > limit {
		return nil, 0, Oversized{Header: header, Size: size}
	}
	packet = make([]byte, size)
	_, err = io.ReadFull(r, packet)
	return packet, header, err
}

// HasPacket tells whether ReadPacket would return at once.
func HasPacket(r *bufio.Reader) bool {
	buffered, _ := r.Peek(r.Buffered())
	_, size, _ := Measure(buffered)
	return size > 0 && size <= len(buffered)
}

// ReadAck reads the body of an acknowledgement from another broker. It takes any
// reason code, as brokers send some that the standard does not list.
func ReadAck(kind byte, body []byte) (ack Ack, ok bool) {
	if len(body) < 2 || kind < Puback || kind > Pubcomp {
		return ack, false
	}
	if ack = (Ack{Kind: kind, ID: uint16(body[0])<<8 | uint16(body[1])}); len(body) > 2 {
		ack.Code = Code(body[2])
	}
	return ack, true
}
