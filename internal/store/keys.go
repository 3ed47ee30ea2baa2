package store

import (
	"crypto/sha256"
	"encoding/binary"
)

const (
	fileName = "priomq.db"
	format   = 2
)

// All records are in one bucket. A key's first byte says what it is.
var bucketName = []byte("priomq")

const (
	kindMeta     = 'm'
	kindPayload  = 'p'
	kindRefs     = 'n'
	kindRetained = 'r'
	kindSession  = 's'
)

// formatKey never changes, and its value has no checksum, so that any version can read it.
const (
	formatKey = "mformat"
	leaseKey  = "mlease"
	levelsKey = "mlevels"
	// Only a store that follows a log has annotations.
	annotationKey = "mannotation"
)

// A session's keys go on with its number and one of these. In this order, a scan
// meets the header first, and the flights before their entries.
const (
	partHeader = iota
	partSubscription
	partUnreleased
	partFlight
	partEntry
	partMark
	partAnnotation
)

const sessionPrefixSize = 1 + 8

func numbered(kind byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 20), kind), number)
}

func partKey(session uint64, part byte) []byte { return append(numbered(kindSession, session), part) }

func retainedKey(topic string) string { return string(kindRetained) + shortened(topic) }

func subscriptionKey(session uint64, filter string) string {
	return string(partKey(session, partSubscription)) + shortened(filter)
}

func unreleasedKey(session uint64, id uint16) string {
	return string(binary.BigEndian.AppendUint16(partKey(session, partUnreleased), id))
}

func flightKey(session, order uint64) string {
	return string(binary.BigEndian.AppendUint64(partKey(session, partFlight), order))
}

func entryKey(session uint64, level uint16, order uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(partKey(session, partEntry), level), order)
}

func isEntry(key []byte) bool { return key[0] == kindSession && key[sessionPrefixSize] == partEntry }

func sessionOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[1:]) }

// orderOf reads the key of an entry or a flight.
func orderOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[len(key)-8:]) }

// shortened fits a topic or filter into a key. Its record holds the whole name.
func shortened(name string) string {
	const longest = 256
	if len(name) <= longest {
		return name
	}
	sum := sha256.Sum256([]byte(name))
	return name[:longest] + string(sum[:])
}
