package store

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// model makes random changes to a store and to a picture of it.
type model struct {
	t        *testing.T
	random   *rand.Rand
	options  Options
	store    *Store
	want     picture
	sessions map[string]*Session
	retained map[string]*message.Message
	names    map[*message.Message]string // of the level that each message was given
	order    uint64
	doomed   bool // the commit will fail, and give up its messages and their packet ids
}

func (m *model) newMessage() *message.Message {
	size := []int{1, 20, 300, 5000}[m.random.IntN(4)]
	return &message.Message{
		Topic: m.name(), Sender: "sender", Level: m.random.IntN(len(m.options.Levels)), QoS: 2, Received: time.Unix(0, m.random.Int64()),
		Properties: []byte{1, 1}, Payload: bytes.Repeat([]byte{byte(m.random.Uint32())}, size),
	}
}

// name returns one of a few names, of which some differ only past what a key holds.
func (m *model) name() string {
	return strings.Repeat("x", 300*m.random.IntN(2)) + fmt.Sprint(m.random.IntN(3))
}

func (m *model) step() {
	m.store.Begin()
	defer m.store.End()
	m.change()
}

func (m *model) change() {
	id := fmt.Sprint("session", m.random.IntN(4))
	session, want := m.sessions[id], m.want.Sessions[id]
	switch choice, packet := m.random.IntN(100), uint16(1+m.random.IntN(5)); {
	case session == nil:
		m.sessions[id] = m.store.NewSession()
		m.want.Sessions[id] = &sessionPicture{Header{ID: id}, map[string]Subscription{}, map[uint16]bool{}, nil}
		m.sessions[id].OnLoss(func(int, []uint64) {})
		m.sessions[id].Save(Header{ID: id})
	case choice < 1:
		session.End()
		delete(m.sessions, id)
		delete(m.want.Sessions, id)
	case choice < 5:
		want.Expiry, want.Left = m.random.Uint32(), time.Unix(0, m.random.Int64())
		session.Save(want.Header)
	case choice < 9:
		sub := Subscription{Filter: m.name(), QoS: byte(choice % 3), ID: uint32(packet)}
		want.Subscriptions[sub.Filter] = sub
		session.Subscribe(sub)
	case choice < 12:
		filter := m.name()
		delete(want.Subscriptions, filter)
		session.Unsubscribe(filter)
	case choice < 16:
		if want.Unreleased[packet] = true; m.doomed {
			delete(want.Unreleased, packet)
		}
		session.Receive(packet)
	case choice < 20:
		delete(want.Unreleased, packet)
		session.Release(packet)
	case choice < 24:
		retained := m.newMessage()
		m.names[retained], m.retained[retained.Topic] = m.options.Levels[retained.Level], retained
		m.store.Retain(retained)
	case choice < 27:
		topic := m.name()
		delete(m.retained, topic)
		m.store.Unretain(topic)
	case choice < 50 || len(want.Entries) == 0:
		m.publish()
	case choice < 65:
		e := &want.Entries[m.random.IntN(len(want.Entries))]
		e.ID, e.Released = packet, choice%2 == 0
		session.Sent(e.Order, e.ID, e.Released)
	default:
		i := m.random.IntN(len(want.Entries))
		session.Remove(want.Entries[i].Level, want.Entries[i].Order, want.Entries[i].ID != 0)
		if want.Entries = slices.Delete(want.Entries, i, i+1); len(want.Entries) == 0 {
			want.Entries = nil
		}
	}
}

func (m *model) publish() {
	d := message.Delivery{Message: m.newMessage(), QoS: 1}
	m.names[d.Message] = m.options.Levels[d.Level]
	m.order++
	for _, id := range slices.Sorted(maps.Keys(m.sessions)) {
		if m.random.IntN(3) > 0 {
			add(m.t, m.sessions[id], m.order, d)
			if !m.doomed {
				m.want.Sessions[id].Entries = append(m.want.Sessions[id].Entries, message.Stored{Delivery: d, Order: m.order})
			}
		}
	}
}

// reopen starts again with other levels, and compares.
func (m *model) reopen() {
	must(m.t, m.store.Close())
	levels := []string{"a", "b", "c", "d"}
	m.random.Shuffle(len(levels), func(i, j int) { levels[i], levels[j] = levels[j], levels[i] })
	levels = levels[:1+m.random.IntN(len(levels))]
	m.options.Levels, m.options.DefaultLevel = levels, m.random.IntN(len(levels))
	for stored, name := range m.names {
		if stored.Level = slices.Index(levels, name); stored.Level < 0 {
			stored.Level = m.options.DefaultLevel
		}
	}
	m.wantRetained()
	var contents *Contents
	m.store, contents = open(m.t, m.options)
	expectPicture(m.t, depict(m.t, contents), m.want)
	for _, restored := range contents.Sessions {
		m.sessions[restored.ID] = restored.Session
	}
}

func (m *model) wantRetained() {
	clear(m.want.Retained)
	for topic, retained := range m.retained {
		m.want.Retained[topic] = *retained
	}
}

// expectHeld compares what the sessions are charged, once all is committed.
func (m *model) expectHeld() {
	for id, session := range m.sessions {
		var want int64
		for _, e := range m.want.Sessions[id].Entries {
			want += entrySize(e.Message)
		}
		if got := session.total(); got != want {
			m.t.Errorf("%s is charged %d bytes, want %d", id, got, want)
		}
	}
}

// finish removes everything, which must leave no record behind.
func (m *model) finish() {
	for _, session := range m.sessions {
		session.End()
	}
	for topic := range m.retained {
		m.store.Unretain(topic)
	}
	must(m.t, m.store.Close())
	expectOnlyMeta(m.t, m.options.Folder)
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), options: testOptions(t.TempDir()),
		want:     picture{Sessions: map[string]*sessionPicture{}, Retained: map[string]message.Message{}},
		sessions: map[string]*Session{}, retained: map[string]*message.Message{}, names: map[*message.Message]string{},
	}
	m.options.Flush = time.Hour
	m.store, _ = open(t, m.options)
	return m
}

func TestStoreFollowsItsModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			m := newModel(t, seed)
			for range 10 {
				for range 200 {
					if m.step(); m.random.IntN(30) == 0 {
						must(t, m.store.Latest().Wait())
					}
				}
				m.reopen()
			}
			m.finish()
		})
	}
}
