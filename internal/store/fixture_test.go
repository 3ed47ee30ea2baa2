package store

import (
	"cmp"
	cmdline "flag"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

var addFixture = cmdline.Bool("fixture", false, "write the fixture of the present format, if there is none")

// picture is all that a store gives back, in a form that can be compared.
type picture struct {
	Sessions map[string]*sessionPicture
	Retained map[string]message.Message
	Lease    time.Time
	Marks    map[string]map[string]message.Mark // by client id; nil if there are none
}

type sessionPicture struct {
	Header
	Subscriptions map[string]Subscription
	Unreleased    map[uint16]bool
	Entries       []message.Stored // by order
}

func testOptions(folder string) Options {
	return Options{Folder: folder, Levels: []string{"high", "medium", "low"}, DefaultLevel: 2, MaxSize: 1 << 30, MaxSession: 1 << 30}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, options Options) (*Store, *Contents) {
	t.Helper()
	s, contents, err := Open(options)
	must(t, err)
	return s, contents
}

// depict reads the waiting messages in small pages, as an outbox would.
func depict(t *testing.T, contents *Contents) picture {
	t.Helper()
	p := picture{map[string]*sessionPicture{}, map[string]message.Message{}, contents.Lease, nil}
	for _, m := range contents.Retained {
		p.Retained[m.Topic] = *m
	}
	for _, r := range contents.Sessions {
		s := &sessionPicture{r.Header, map[string]Subscription{}, map[uint16]bool{}, slices.Clone(r.Flights)}
		p.Sessions[r.ID] = s
		if marks, _ := r.Marks(); len(marks) > 0 {
			if p.Marks == nil {
				p.Marks = map[string]map[string]message.Mark{}
			}
			p.Marks[r.ID] = marks
		}
		for _, sub := range r.Subscriptions {
			s.Subscriptions[sub.Filter] = sub
		}
		for _, id := range r.Unreleased {
			s.Unreleased[id] = true
		}
		for level, span := range r.Waiting {
			s.Entries = append(s.Entries, readSpan(t, r.Session, level, span)...)
		}
		slices.SortFunc(s.Entries, byOrder)
		if n := len(s.Entries); n > 0 && r.LastOrder < s.Entries[n-1].Order {
			t.Fatalf("the last order of %s is %d, before its last entry's", r.ID, r.LastOrder)
		}
	}
	return p
}

func byOrder(a, b message.Stored) int { return cmp.Compare(a.Order, b.Order) }

func readSpan(t *testing.T, s *Session, level int, span message.Span) (all []message.Stored) {
	t.Helper()
	for span.Count > 0 && span.First <= span.Last {
		page, through, err := s.Read(level, span, 1000)
		must(t, err)
		all, span.First = append(all, page...), through+1
	}
	if len(all) != span.Count || !slices.IsSortedFunc(all, byOrder) || slices.ContainsFunc(all, func(e message.Stored) bool { return e.Level != level }) {
		t.Fatalf("level %d holds %+v, want %d of that level, in order", level, all, span.Count)
	}
	return all
}

func expectPicture(t *testing.T, got, want picture) {
	t.Helper()
	for id, session := range want.Sessions {
		if !reflect.DeepEqual(got.Sessions[id], session) {
			t.Fatalf("session %s:\n got %+v\nwant %+v", id, got.Sessions[id], session)
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("\n got %+v\nwant %+v", got, want)
	}
}

// fixturePicture is what the store of format 1 holds: each kind of record, and each field set.
func fixturePicture() picture {
	then, long := time.Unix(1_790_000_000, 123_456_789), strings.Repeat("long/", 60)
	sample := func(topic string, level, size int) *message.Message {
		return &message.Message{
			Topic: topic, Level: level, QoS: 2, Sender: "sensor", Received: then,
			Properties: []byte("\x26\x00\x04unit\x00\x01K"), Payload: []byte(strings.Repeat("\x00\xffé", size/4)),
		}
	}
	shared, large, expiring, will := sample("shared", 2, 600), sample("large", 2, 9000), sample("expiring", 1, 4), sample("will", 0, 4)
	expiring.Expires, expiring.Expiry, expiring.Retain, expiring.Latest, expiring.QoS = true, 1<<32-1, true, true, 1
	will.Received, will.Retain = time.Time{}, true
	via := &message.Via{Share: "$share/group/#", IDs: []uint32{7, 268_435_455}}
	return picture{
		Lease:    then.Add(time.Minute),
		Retained: map[string]message.Message{"expiring": *expiring, long: *sample(long, 0, 8)},
		Sessions: map[string]*sessionPicture{
			"away": {
				Header: Header{ID: "away", User: "Zoë", Expiry: 1<<32 - 1, Left: then, Will: will, WillDelay: 30},
				Subscriptions: map[string]Subscription{
					via.Share: {Filter: via.Share, QoS: 2, RetainAsPublished: true, ID: 7},
					long:      {Filter: long, QoS: 1, NoLocal: true},
				},
				Unreleased: map[uint16]bool{1: true, 65535: true},
				Entries: []message.Stored{
					{Order: 1, Delivery: message.Delivery{Message: sample("sent", 2, 4), QoS: 1}, ID: 65535},
					{Order: 2, Delivery: message.Delivery{Message: sample("released", 0, 4), QoS: 2}, ID: 3, Released: true},
					{Order: 3, Delivery: message.Delivery{Message: shared, QoS: 2, Via: via}},
					{Order: 5, Delivery: message.Delivery{Message: expiring, QoS: 1, Retain: true}},
					{Order: 1 << 40, Delivery: message.Delivery{Message: large, QoS: 1}},
				},
			},
			"connected": {
				Header:        Header{ID: "connected", Expiry: 3600},
				Subscriptions: map[string]Subscription{"#": {Filter: "#"}},
				Unreleased:    map[uint16]bool{},
				Entries:       []message.Stored{{Order: 1, Delivery: message.Delivery{Message: shared, QoS: 2}, ID: 1}},
			},
		},
	}
}

// pictureOfFormat adds what later formats can hold.
func pictureOfFormat(version int) picture {
	p := fixturePicture()
	if version >= 2 {
		away := p.Sessions["away"]
		away.Grant = `{"topics":{"read":["plant/#"]},"max_level":"high"}`
		away.Entries[0].State = true
		p.Marks = map[string]map[string]message.Mark{"away": {
			"sent":                      {Order: 4, Received: p.Lease.UnixNano()},
			strings.Repeat("long/", 60): {Order: 1 << 40, Received: 1},
			"":                          {Order: 1, Received: 2},
		}}
	}
	return p
}

func add(t *testing.T, s *Session, order uint64, d message.Delivery) {
	t.Helper()
	if refusal, ok := s.Add(order, d); !ok {
		t.Fatalf("entry %d was refused: %v", order, refusal)
	}
}

func writeFixture(t *testing.T, folder string) {
	t.Helper()
	writePicture(t, folder, fixturePicture())
}

func writePicture(t *testing.T, folder string, p picture) {
	t.Helper()
	s, _ := open(t, testOptions(folder))
	s.Begin()
	s.Lease(p.Lease)
	for _, m := range p.Retained {
		s.Retain(&m)
	}
	for _, want := range p.Sessions {
		session := s.NewSession()
		session.Save(want.Header)
		for _, sub := range want.Subscriptions {
			session.Subscribe(sub)
		}
		for key, mark := range p.Marks[want.ID] {
			session.recordMark(key, mark)
		}
		for id := range want.Unreleased {
			session.Receive(id)
		}
		for _, e := range want.Entries {
			if add(t, session, e.Order, e.Delivery); e.ID != 0 {
				session.Sent(e.Order, e.ID, e.Released)
			}
		}
	}
	// With no header, this is what a crash leaves of a session that has ended.
	s.NewSession().Subscribe(Subscription{Filter: "ended"})
	must(t, s.End().Wait())
	must(t, s.Close())
}

// copyOf returns a new folder with the store of another.
func copyOf(t *testing.T, folder string) string {
	t.Helper()
	target := t.TempDir()
	must(t, os.CopyFS(target, os.DirFS(folder)))
	return target
}

// records returns the keys and values in a closed store.
func records(t *testing.T, folder string) map[string]string {
	t.Helper()
	db, err := bbolt.Open(filepath.Join(folder, fileName), 0o600, boltOptions(true))
	must(t, err)
	all := map[string]string{}
	must(t, db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(bucketName).ForEach(func(key, value []byte) error {
			all[string(key)] = string(valueAt(tx.Bucket(bucketName), key, value))
			return nil
		})
	}))
	must(t, db.Close())
	return all
}

func fixtureFolder(version int) string { return fmt.Sprintf("testdata/format%d", version) }

func TestEveryFormatOpens(t *testing.T) {
	if _, err := os.Stat(fixtureFolder(format)); err != nil && *addFixture {
		writePicture(t, fixtureFolder(format), pictureOfFormat(format))
	}
	folders := map[string]string{"just written": t.TempDir()}
	pictures := map[string]picture{"just written": pictureOfFormat(format)}
	writePicture(t, folders["just written"], pictureOfFormat(format))
	for version := 1; version <= format; version++ {
		folders[fixtureFolder(version)] = copyOf(t, fixtureFolder(version))
		pictures[fixtureFolder(version)] = pictureOfFormat(version)
	}
	for name, folder := range folders {
		t.Run(name, func(t *testing.T) {
			s, contents := open(t, testOptions(folder))
			expectPicture(t, depict(t, contents), pictures[name])
			for _, session := range contents.Sessions {
				session.End()
			}
			for _, m := range contents.Retained {
				s.Unretain(m.Topic)
			}
			must(t, s.Close())
			expectOnlyMeta(t, folder)
		})
	}
}

func expectOnlyMeta(t *testing.T, folder string) {
	t.Helper()
	for key := range records(t, folder) {
		if key[0] != kindMeta {
			t.Errorf("the record %q is left", key)
		}
	}
}

func TestFixtureHasEveryKindOfRecord(t *testing.T) {
	const first = "mformat mlease mlevels n p r s0 s1 s2 s3 s4"
	for version, want := range map[int]string{1: first, 2: first + " s5"} {
		var kinds []string
		for key := range records(t, copyOf(t, fixtureFolder(version))) {
			switch key[0] {
			case kindMeta:
				kinds = append(kinds, key)
			case kindSession:
				kinds = append(kinds, fmt.Sprint("s", key[sessionPrefixSize]))
			default:
				kinds = append(kinds, key[:1])
			}
		}
		slices.Sort(kinds)
		if got := strings.Join(slices.Compact(kinds), " "); got != want {
			t.Errorf("format %d has %s, want %s", version, got, want)
		}
	}
}
