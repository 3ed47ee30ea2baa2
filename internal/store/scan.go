package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Contents is what a store held when it was opened.
type Contents struct {
	Sessions   []*Restored
	Retained   []*message.Message
	Lease      time.Time
	Annotation []byte
}

// Restored is a stored session. Its waiting messages stay on disk.
type Restored struct {
	*Session
	Header
	Subscriptions []Subscription
	Unreleased    []uint16
	Flights       []message.Stored
	Waiting       []message.Span // by level
	LastOrder     uint64
	Annotation    []byte
}

// scanner reads every record once, in key order, and checks it.
type scanner struct {
	store    *Store
	bucket   *bbolt.Bucket
	contents *Contents
	session  *Restored                 // the one being read
	flights  map[uint64]message.Stored // its flights, by order
}

func (s *Store) scan(bucket *bbolt.Bucket, contents *Contents) error {
	sc := scanner{store: s, bucket: bucket, contents: contents}
	var previous []byte
	cursor := bucket.Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		if bytes.Compare(previous, key) >= 0 {
			return errors.New("its records are out of order")
		}
		if previous = key; string(key) == formatKey {
			continue
		}
		r := unseal(key, valueAt(bucket, key, value))
		if r.err == nil {
			sc.record(key, &r)
		}
		if r.err != nil {
			return r.err
		}
		if misplaced(key, value, pageSizeOf(bucket)) {
			s.misplaced = append(s.misplaced, bytes.Clone(key))
		}
	}
	return nil
}

func (sc *scanner) record(key []byte, r *reader) {
	switch s := sc.store; key[0] {
	case kindMeta:
		sc.meta(string(key), r)
	case kindRefs:
	case kindPayload:
		s.lastPayload = binary.BigEndian.Uint64(key[1:])
	case kindRetained:
		sc.contents.Retained = append(sc.contents.Retained, s.levels.readMessage(r))
	case kindSession:
		sc.sessionRecord(key, r)
	default:
		r.fail()
	}
}

func (sc *scanner) meta(key string, r *reader) {
	switch s := sc.store; key {
	case leaseKey:
		sc.contents.Lease = r.time()
	case annotationKey:
		sc.contents.Annotation = readAnnotation(r)
	case levelsKey:
		var names []string
		for len(r.rest) > 0 {
			names = append(names, r.text())
		}
		s.levels = newLevelTable(names, s.options.Levels, s.options.DefaultLevel)
	}
}

func (sc *scanner) sessionRecord(key []byte, r *reader) {
	s, number, part := sc.store, sessionOf(key), key[sessionPrefixSize]
	if number != s.lastSession {
		s.lastSession, sc.session, sc.flights = number, nil, nil
		if part != partHeader {
			s.ended = append(s.ended, number)
		}
	}
	switch {
	case part == partHeader:
		sc.session = &Restored{Session: s.session(number), Header: s.levels.readHeader(r), Waiting: make([]message.Span, len(s.options.Levels))}
		sc.contents.Sessions = append(sc.contents.Sessions, sc.session)
	case sc.session == nil: // what is left of one that ended
	case part == partSubscription:
		sc.session.Subscriptions = append(sc.session.Subscriptions, readSubscription(r))
	case part == partUnreleased:
		sc.session.Unreleased = append(sc.session.Unreleased, binary.BigEndian.Uint16(key[sessionPrefixSize+1:]))
	case part == partFlight:
		if sc.flights == nil {
			sc.flights, sc.session.flying = map[uint64]message.Stored{}, map[uint64]struct{}{}
		}
		order := orderOf(key)
		sc.flights[order] = message.Stored{Order: order, ID: uint16(r.number()), Released: r.number() == 1}
		sc.session.LastOrder = order
	case part == partEntry:
		sc.entry(key, r)
	case part == partMark:
		sc.session.readMark(r)
	case part == partAnnotation:
		sc.session.Annotation = readAnnotation(r)
	default:
		r.fail()
	}
}

func (sc *scanner) entry(key []byte, r *reader) {
	levels, session, order := &sc.store.levels, sc.session, orderOf(key)
	level := levels.readLevel(r, uint64(binary.BigEndian.Uint16(key[sessionPrefixSize+1:])))
	start := *r
	session.held[level].Add(readEntryHead(&start).size)
	session.LastOrder = max(session.LastOrder, order)
	if flight, ok := sc.flights[order]; ok {
		flight.Delivery, _ = levels.readEntry(r, getter(sc.bucket)) // the error stays in r
		if session.Flights = append(session.Flights, flight); !sc.store.followsLog() {
			session.flying[order] = struct{}{}
		}
		return
	}
	span := &session.Waiting[level]
	if span.Count++; span.Count == 1 || order < span.First {
		span.First = order
	}
	span.Last = max(span.Last, order)
}
