package store

import (
	"encoding/binary"
	"fmt"
	"math"
	"sync"
	"time"
)

// anyLevels reads records whose list of levels may be lost. It gives each level as its number.
var anyLevels = sync.OnceValue(func() *levelTable {
	t := &levelTable{level: make([]int, math.MaxUint16+1)}
	for number := range t.level {
		t.level[number] = number
	}
	return t
})

// withoutWill makes an old copy of a header harmless: its will may have been withdrawn, and its client may have come back since.
func withoutWill(key, sealed []byte) []byte {
	r := unseal(key, sealed)
	h := anyLevels().readHeader(&r)
	return seal(key, anyLevels().encodeHeader(Header{ID: h.ID, User: h.User, Grant: h.Grant, Expiry: h.Expiry, Left: time.Now()}))
}

// reconciler makes the records of a draft agree with each other, after some were lost.
type reconciler struct {
	*salvager
	references map[uint64]uint64 // by shared message
	levels     int               // how many the records need
	sessions   map[string]uint64 // by client id
	flights    map[uint64]bool   // of the session being read, the orders whose entry has yet to come
	session    uint64
	alive      bool // it has a header
	orphans    int  // its entries, if not
}

func (s *salvager) reconcile(options Options) {
	r := reconciler{salvager: s, references: map[uint64]uint64{}, sessions: map[string]uint64{}, flights: map[uint64]bool{}}
	d, report := s.draft, s.report
	report.Sessions, report.Messages, report.Retained = 0, 0, 0
	d.step()
	d.each(kindSession, r.sessionRecord)
	r.endSession()
	d.each(kindRetained, func(key, sealed []byte) {
		record := unseal(key, sealed)
		record.number()
		r.levels = max(r.levels, int(record.number())+1)
		report.Retained++
	})
	d.step()
	for _, kind := range []byte{kindRefs, kindPayload} {
		d.each(kind, func(key, _ []byte) {
			if r.references[binary.BigEndian.Uint64(key[1:])] == 0 {
				d.set(key, nil)
			}
		})
	}
	for number, count := range r.references {
		key := numbered(kindRefs, number)
		if sealed := seal(key, appendNumbers(nil, count)); string(d.get(key)) != string(sealed) {
			d.set(key, sealed)
		}
	}
	r.nameLevels(options)
}

func (r *reconciler) sessionRecord(key, sealed []byte) {
	if number := sessionOf(key); number != r.session {
		r.endSession()
		r.session = number
	}
	record := unseal(key, sealed)
	switch key[sessionPrefixSize] {
	case partHeader:
		h := anyLevels().readHeader(&record)
		if r.alive = true; h.Will != nil {
			r.levels = max(r.levels, h.Will.Level+1)
		}
		older, twice := r.sessions[h.ID]
		if r.sessions[h.ID] = r.session; twice && r.hit(partKey(older, partHeader)) { // an ended one, from an old copy
			r.draft.set(partKey(older, partHeader), nil)
		} else {
			r.report.Sessions++
		}
	case partFlight:
		r.flights[orderOf(key)] = true
	case partEntry:
		payload := readEntryHead(&record).payload
		if payload != 0 && r.draft.get(numbered(kindPayload, payload)) == nil {
			r.report.add("lost with shared message %d: %s", payload, r.report.describe(key))
			r.draft.set(key, nil)
			return
		}
		if payload != 0 {
			r.references[payload]++
		}
		delete(r.flights, orderOf(key))
		r.levels = max(r.levels, int(binary.BigEndian.Uint16(key[sessionPrefixSize+1:]))+1)
		if r.alive {
			r.report.Messages++
		} else {
			r.orphans++
		}
	}
}

// endSession leaves the records of a session with no header to the next start, which removes them.
// A running broker may still have the session, and write its header again.
func (r *reconciler) endSession() {
	if r.orphans > 0 && r.report.Count > 0 {
		r.report.add("session %d has no header, so it has ended or is lost, with %d messages", r.session, r.orphans)
	}
	for order := range r.flights {
		r.draft.set([]byte(flightKey(r.session, order)), nil)
	}
	clear(r.flights)
	r.alive, r.orphans = false, 0
}

// nameLevels completes the list of levels, if it was lost, by the order in the config.
func (r *reconciler) nameLevels(options Options) {
	key := []byte(levelsKey)
	var names []string
	for record := unseal(key, r.draft.get(key)); len(record.rest) > 0; {
		names = append(names, record.text())
	}
	if len(names) >= r.levels {
		return
	}
	table := newLevelTable(names, options.Levels, options.DefaultLevel)
	for len(table.names) < r.levels {
		table.names = append(table.names, fmt.Sprintf("unknown %d", len(table.names)))
	}
	r.report.add("the list of levels is lost, so stored messages get theirs by the order in priority.levels")
	r.draft.set(key, seal(key, table.encode()))
}
