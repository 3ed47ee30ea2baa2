package store

import (
	"encoding/binary"
	"fmt"

	"github.com/priomq/priomq/internal/store/boltfile"
)

// mostFindings bounds a report's list.
const mostFindings = 100_000

// Report is what a check or a rewrite found.
type Report struct {
	Sessions, Messages, Retained int // the sound ones
	// Findings name what is damaged and what that costs, in a line each. Count includes those that the list had no room for.
	Findings   []string
	Count      int
	TornHeader bool
	Kept       string // where a repair left the old file
	Before     int64  // the file's size
	After      int64

	clients map[uint64]string // by session number
}

func (r *Report) add(format string, args ...any) {
	if r.Count++; r.Count <= mostFindings {
		r.Findings = append(r.Findings, fmt.Sprintf(format, args...))
	}
}

// tally counts a sound record.
func (r *Report) tally(key, value []byte) {
	switch {
	case key[0] == kindRetained:
		r.Retained++
	case isEntry(key):
		r.Messages++
	case isHeader(key):
		r.Sessions++
		record := unseal(key, value)
		r.clients[sessionOf(key)] = record.text()
	}
}

func (r *Report) addFlaw(f boltfile.Flaw) {
	from, to := "the start", "the end"
	if len(f.From) > 0 {
		from = r.describe(f.From)
	}
	if f.To != nil {
		to = "just before " + r.describe(f.To)
	}
	if f.Loses {
		r.add("%v: it held the records from %s to %s", f.Err, from, to)
	} else {
		r.add("%v", f.Err)
	}
}

func isHeader(key []byte) bool { return key[0] == kindSession && key[sessionPrefixSize] == partHeader }

// wellFormedKey tells whether a key has the length that its kind needs.
func wellFormedKey(key []byte) bool {
	if len(key) == 0 {
		return false
	}
	switch rest := len(key) - sessionPrefixSize - 1; key[0] {
	case kindMeta, kindRetained:
		return true
	case kindPayload, kindRefs:
		return len(key) == 1+8
	case kindSession:
		if rest < 0 {
			return false
		}
		part := key[sessionPrefixSize]
		return part == partHeader && rest == 0 || part == partSubscription || part == partUnreleased && rest == 2 ||
			part == partFlight && rest == 8 || part == partEntry && rest == 2+8 || part == partMark || part == partAnnotation
	}
	return false
}

// describe says what a key stands for. The key may itself be damaged.
func (r *Report) describe(key []byte) string {
	if !wellFormedKey(key) {
		return fmt.Sprintf("a record with the key %.40q", key)
	}
	switch key[0] {
	case kindMeta:
		return fmt.Sprintf("the store's own record %.40q", key)
	case kindRetained:
		return fmt.Sprintf("the retained message of %.256q", key[1:])
	case kindPayload:
		return fmt.Sprintf("shared message %d", binary.BigEndian.Uint64(key[1:]))
	case kindRefs:
		return fmt.Sprintf("the reference count of shared message %d", binary.BigEndian.Uint64(key[1:]))
	}
	session, rest := fmt.Sprintf("session %d", sessionOf(key)), key[sessionPrefixSize+1:]
	if id, known := r.clients[sessionOf(key)]; known {
		session = fmt.Sprintf("client %.256q", id)
	}
	switch key[sessionPrefixSize] {
	case partHeader, partAnnotation:
		return "the header of " + session
	case partSubscription:
		return fmt.Sprintf("the subscription %.256q of %s", rest, session)
	case partUnreleased:
		return fmt.Sprintf("the inbound QoS 2 packet id %d of %s", binary.BigEndian.Uint16(rest), session)
	case partFlight:
		return fmt.Sprintf("the packet id of message %d for %s", orderOf(key), session)
	case partMark:
		return fmt.Sprintf("the state mark on %.256q of %s", rest, session)
	default:
		return fmt.Sprintf("message %d for %s", orderOf(key), session)
	}
}
