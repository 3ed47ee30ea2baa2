package transport

import (
	"encoding/binary"
	"math"
	"net"
	"sync"
)

// vector gathers the parts of one write without copying them.
type vector struct {
	parts     net.Buffers
	unwritten net.Buffers
	headers   []byte
	piece     []byte
	raw       []ioVector // scratch
}

var vectors = sync.Pool{New: func() any { return new(vector) }}

func (v *vector) release() {
	clear(v.parts)
	v.parts, v.unwritten, v.headers = v.parts[:0], nil, v.headers[:0]
	vectors.Put(v)
}

func (v *vector) add(part []byte) {
	if len(part) > 0 {
		v.parts = append(v.parts, part)
	}
}

// addHeader begins a WebSocket frame, with a label unless that is 0. The
// library's writer would copy the data, and hide the size of each system call.
func (v *vector) addHeader(first, label byte, size int) {
	if label != 0 {
		size++
	}
	h := appendLength(append(v.headers, first), 0, size)
	if label != 0 {
		h = append(h, label)
	}
	v.add(h[len(v.headers):])
	v.headers = h
}

// appendLength appends the second byte of a frame, with its mask bit, and a longer length if it needs one.
func appendLength(h []byte, masked byte, size int) []byte {
	switch {
	case size < length16:
		return append(h, masked|byte(size))
	case size <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(h, masked|length16), uint16(size))
	default:
		return binary.BigEndian.AppendUint64(append(h, masked|length64), uint64(size))
	}
}

func (v *vector) addPing(number uint16) {
	h := binary.BigEndian.AppendUint16(append(v.headers, finalBit|opPing, pingSize), number)
	v.add(h[len(v.headers):])
	v.headers = h
}

// skip takes bytes off what is unwritten.
func (v *vector) skip(bytes int) {
	for len(v.unwritten) > 0 && bytes >= len(v.unwritten[0]) {
		bytes, v.unwritten = bytes-len(v.unwritten[0]), v.unwritten[1:]
	}
	if bytes > 0 {
		v.unwritten[0] = v.unwritten[0][bytes:]
	}
}

// next returns a copy of up to size unwritten bytes, valid until the next call.
func (v *vector) next(size int) []byte {
	if len(v.piece) < size {
		v.piece = make([]byte, size)
	}
	n, _ := v.unwritten.Read(v.piece[:size])
	return v.piece[:n]
}
