package transport

import (
	"encoding/binary"
	"net"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// A device with a small buffer asks for small records in its ClientHello. crypto/tls ignores that,
// and has no way to confirm it in the ServerHello, so the records are kept small from outside.

const (
	recordHeader     = 5
	changeCipherSpec = 20
	handshakeRecord  = 22

	maxFragmentLength = 1  // the extension of RFC 6066
	recordSizeLimit   = 28 // and that of RFC 8449

	largestHello = 64 << 10
)

// cutRecord splits the first whole record off a stream. The record is nil if there is none.
func cutRecord(stream []byte) (record, rest []byte) {
	if len(stream) >= recordHeader {
		if size := recordHeader + int(binary.BigEndian.Uint16(stream[3:])); size <= len(stream) {
			return stream[:size], stream[size:]
		}
	}
	return nil, stream
}

// askedRecordSize returns the most bytes that a client's first records ask to have in one, or 0.
func askedRecordSize(stream []byte) int {
	var hello, skipped, extensions cryptobyte.String
	for record, rest := cutRecord(stream); record != nil && record[0] == handshakeRecord; record, rest = cutRecord(rest) {
		hello = append(hello, record[recordHeader:]...)
	}
	const typeLengthVersionAndRandom = 1 + 3 + 2 + 32
	if !hello.Skip(typeLengthVersionAndRandom) || !hello.ReadUint8LengthPrefixed(&skipped) || // the session id
		!hello.ReadUint16LengthPrefixed(&skipped) || !hello.ReadUint8LengthPrefixed(&skipped) || // suites and compression
		!hello.ReadUint16LengthPrefixed(&extensions) {
		return 0
	}
	size := largestRecord
	var kind uint16
	var value cryptobyte.String
	for extensions.ReadUint16(&kind) && extensions.ReadUint16LengthPrefixed(&value) {
		switch {
		case kind == maxFragmentLength && len(value) == 1 && value[0] >= 1 && value[0] <= 4:
			size = min(size, 256<<value[0])
		case kind == recordSizeLimit && len(value) == 2 && binary.BigEndian.Uint16(value) >= 64:
			size = min(size, int(binary.BigEndian.Uint16(value))-1) // TLS 1.3 counts the content type too
		}
	}
	if size >= largestRecord-1 { // many clients state the protocol's own limit
		return 0
	}
	return size
}

// handshakeSplitter lies beneath TLS. It reads the client's request, and splits the handshake's
// records to fit for as long as they are in the clear. Their bounds are not part of what is signed.
type handshakeSplitter struct {
	net.Conn
	hello    []byte
	answered bool
	size     int // of a record, or 0 for any
	sealed   bool
}

func (s *handshakeSplitter) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if !s.answered && len(s.hello) < largestHello {
		s.hello = append(s.hello, p[:n]...)
	}
	return n, err
}

// Write is given whole records.
func (s *handshakeSplitter) Write(p []byte) (int, error) {
	if !s.answered {
		s.size, s.hello, s.answered = askedRecordSize(s.hello), nil, true
	}
	if s.size == 0 || s.sealed {
		return s.Conn.Write(p)
	}
	var split []byte
	record, rest := cutRecord(p)
	for ; record != nil; record, rest = cutRecord(rest) {
		if s.sealed = s.sealed || record[0] == changeCipherSpec; s.sealed {
			split = append(split, record...)
			continue
		}
		for piece := range slices.Chunk(record[recordHeader:], s.size) {
			split = append(binary.BigEndian.AppendUint16(append(split, record[:3]...), uint16(len(piece))), piece...)
		}
	}
	if _, err := s.Conn.Write(append(split, rest...)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// smallRecords lies above TLS, which makes a record of each write.
type smallRecords struct {
	net.Conn
	size int
}

func (s smallRecords) Write(p []byte) (written int, err error) {
	for piece := range slices.Chunk(p, s.size) {
		n, err := s.Conn.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
