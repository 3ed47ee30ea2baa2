package machine

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// importSession is an action of the model test.
func (c *cluster) importSession(t *rapid.T) {
	c.serial++
	node, id, filter := anyNode.Draw(t, "node"), anyID.Draw(t, "id"), anyFilter.Draw(t, "filter")
	command := &Import{
		Epoch: c.serial, Tier: node, Header: store.Header{ID: id, Expiry: 60, Left: c.now.Add(-time.Duration(rapid.IntRange(0, 9).Draw(t, "age")) * time.Second)},
		Subscriptions: []store.Subscription{{Filter: filter, QoS: 2}}, Unreleased: []uint16{rapid.Uint16Range(1, 2).Draw(t, "packet")},
	}
	c.epochs = append(c.epochs, command.Epoch)
	s := c.sessions[id]
	if s != nil && !c.steady.Describe(id).Persistent {
		c.commit(t, node, false, command)
		return
	}
	if s == nil {
		s = new(modelSession)
		c.sessions[id] = s
	}
	if s.node == "" {
		s.epoch = command.Epoch
	}
	if s.node == "" && command.Header.Left.After(s.left) {
		s.expiry, s.left, s.will, s.willDenied, s.tier = 60, command.Header.Left, nil, false, node
		s.subscriptions, s.unreleased = map[string]byte{filter: 2}, map[uint16]bool{command.Unreleased[0]: true}
		s.worker = s.worker || filter == crew
	}
	c.commit(t, node, false, command)

	page := &ImportPage{Epoch: s.epoch}
	for range rapid.IntRange(0, 3).Draw(t, "messages") {
		m := c.message(t)
		page.Entries = append(page.Entries, message.Stored{Delivery: message.Delivery{Message: m, QoS: m.QoS}, ID: rapid.Uint16Range(0, 2).Draw(t, "flight")})
		s.queue[m.Level] = append(s.queue[m.Level], fmt.Sprint(string(m.Payload), "@", m.QoS))
	}
	c.commit(t, node, false, page)
	c.commit(t, node, true, &ImportPage{Epoch: 1 << 40, Entries: page.Entries})
	c.commit(t, node, false, &Imported{[]string{"n1", "n2"}})
}

// revise is another.
func (c *cluster) revise(t *rapid.T) {
	s := c.sessions[anyID.Draw(t, "id")]
	if s == nil {
		t.Skip("no such session")
	}
	command := &Revise{Epoch: s.epoch, Will: c.message(t), WillDenied: rapid.Bool().Draw(t, "denied"), Expiry: anySeconds.Draw(t, "expiry")}
	if s.willDenied = command.WillDenied; s.will != nil {
		s.will = command.Will
	}
	if command.Expiry > 0 {
		s.expiry = min(s.expiry, command.Expiry)
	}
	c.commit(t, "n1", false, command)
}

// record is another.
func (c *cluster) record(t *rapid.T) {
	node, epoch, id, s := c.speaker(t)
	packet, mark := rapid.Uint16Range(1, 2).Draw(t, "packet"), &Mark{Epoch: epoch, Key: rapid.SampledFrom([]string{"a", "c"}).Draw(t, "key")}
	if rapid.Bool().Draw(t, "set") {
		mark.Mark = message.Mark{Order: c.steady.progress.order + 1, Received: c.now.UnixNano()}
	}
	c.commit(t, node, s == nil, &Receive{epoch, packet})
	if c.commit(t, node, s == nil, mark); s == nil {
		return
	}
	s.unreleased[packet] = true
	if got := c.steady.Resume(c.steady.sessions[id]).Marks[mark.Key]; got != mark.Mark {
		t.Fatalf("the mark is %v, want %v", got, mark.Mark)
	}
}

// applyAll applies one batch of a node's.
func (r *replica) applyAll(node string, commands ...Command) {
	last, _ := r.Node(node)
	r.apply(r.Index()+1, &Batch{Node: node, Run: 1, Number: last.Batch + 1, Limits: roomy, Commands: commands})
}

func TestImportsAreCompleteWithTheLastVoter(t *testing.T) {
	r := openReplica(t, t.TempDir())
	var got []bool
	for _, node := range []string{"a", "follower", "b", "b", "c", "a"} {
		r.applyAll(node, &Imported{[]string{"a", "b", "c"}})
		r.close()
		r = openReplica(t, r.folder)
		got = append(got, r.ImportsComplete())
	}
	r.close()
	if want := []bool{false, false, false, false, true, true}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestImportKeepsFlightsApartAndUsersToo(t *testing.T) {
	r := openReplica(t, t.TempDir())
	defer r.close()
	session := func(epoch uint64, user string, left int64) Command {
		return &Import{Epoch: epoch, Header: store.Header{ID: "x", User: user, Expiry: 60, Left: time.Unix(left, 0)}}
	}
	entry := func(text string, order uint64, id uint16, released bool) message.Stored {
		return message.Stored{Delivery: message.Delivery{Message: &message.Message{Topic: "t", Payload: []byte(text)}, QoS: 2}, Order: order, ID: id, Released: released}
	}
	expect := func(want ...string) {
		t.Helper()
		var got []string
		for _, e := range r.queue("x") {
			got = append(got, fmt.Sprint(string(e.Payload), r.sessions["x"].flights[e.Order]))
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	r.applyAll("a", session(1, "ann", 20), &ImportPage{Epoch: 1, Entries: []message.Stored{entry("one", 0, 7, true), entry("two", 0, 0, false)}})
	r.applyAll("b", session(2, "ann", 10), &ImportPage{Epoch: 2, Entries: []message.Stored{
		entry("two", 2*OrderStep, 8, false), entry("taken", 0, 7, true), entry("three", 0, 7, false),
	}})
	expect("one{7 true}", "two{8 false}", "three{0 false}")
	r.applyAll("c", session(3, "bob", 15), &ImportPage{Epoch: 3, Entries: []message.Stored{entry("earlier", 0, 0, false)}})
	expect("one{7 true}", "two{8 false}", "three{0 false}")
	r.applyAll("c", session(4, "bob", 30), &ImportPage{Epoch: 4, Entries: []message.Stored{entry("later", 0, 0, false)}})
	expect("later{0 false}")
}

// importCommands has one of each kind that imports, revises or records, with every field set.
func importCommands(m *message.Message) []Command {
	mark := Mark{1, "k", message.Mark{Order: 2, Received: 3}}
	return []Command{
		&Import{1, "t", store.Header{ID: "i", User: "u", Grant: "g", Expiry: 3, Left: time.Unix(4, 5), Will: m, WillDelay: 6}, []store.Subscription{{Filter: "f", QoS: 1}}, []uint16{7}},
		&ImportPage{1, []message.Stored{{Delivery: message.Delivery{Message: m, QoS: 2}, Order: 2, ID: 3, Released: true}}, []Mark{mark}},
		&Imported{[]string{"a"}}, &Revise{1, m, true, 2}, &Receive{1, 2}, &mark,
	}
}
