package machine

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store"
)

const crew = "$share/crew/a/#"

// Each node of the model is a tier of its own.
func narrowedTo(tier string) []byte {
	const userProperty = 0x26
	return wire.AppendString(wire.AppendString([]byte{userProperty}, "tier"), tier)
}

func (s *modelSession) onTier(msg *message.Message) bool {
	return len(msg.Properties) == 0 || strings.HasSuffix(string(msg.Properties), s.tier)
}

// addressee returns the member that is named, or else the next in turn that is not reserved, or nil.
func (c *cluster) addressee(id string, msg *message.Message, turn uint64) *modelSession {
	if s := c.sessions[id]; s != nil && s.subscriptions[crew] > 0 {
		return s
	}
	members := slices.DeleteFunc(slices.Sorted(maps.Keys(c.sessions)), func(id string) bool { return c.sessions[id].subscriptions[crew] == 0 })
	for i := range members {
		if s := c.sessions[members[(int(turn)+i)%len(members)]]; s.onTier(msg) && c.heldFor(s) == "" {
			return s
		}
	}
	return nil
}

func (s *modelSession) add(msg *message.Message, qos byte) {
	s.queue[msg.Level] = append(s.queue[msg.Level], fmt.Sprint(string(msg.Payload), "@", qos))
}

// steer narrows a command to a tier or not, and names a member, none or no group at all.
func (c *cluster) steer(t *rapid.T, p *Publish) {
	if rapid.IntRange(0, 2).Draw(t, "narrowed") == 0 {
		p.Message.Properties = narrowedTo(anyNode.Draw(t, "tier"))
	}
	if topic.Matches(pattern(crew), p.Message.Topic) && rapid.Bool().Draw(t, "chosen") {
		p.Jobs = []Job{{Share: crew, Member: rapid.SampledFrom([]string{"", "x", "y", "z"}).Draw(t, "member")}}
	}
}

func (c *cluster) deal(p *Publish) {
	job := append(slices.Clone(p.Jobs), Job{Member: "anyone"})[0]
	if job.Member == "" || !topic.Matches(pattern(crew), p.Message.Topic) {
		return
	}
	if s := c.addressee(job.Member, p.Message, c.steady.turn()+1); s != nil {
		s.add(p.Message, min(p.Message.QoS, s.subscriptions[crew]))
	}
}

// move has a job moved by its session's node, or by any if it is offline, and then perhaps by a rival that has read it too.
func (c *cluster) move(t *rapid.T) {
	var holders []string
	isJob := func(e message.Stored) bool { return e.Via != nil && e.Via.Share == crew }
	for _, id := range slices.Sorted(maps.Keys(c.sessions)) {
		if c.sessions[id].worker && slices.ContainsFunc(c.steady.queue(id), isJob) {
			holders = append(holders, id)
		}
	}
	if len(holders) == 0 {
		t.Skip("no job waits")
	}
	id := rapid.SampledFrom(holders).Draw(t, "holder")
	from, queue := c.sessions[id], c.steady.queue(id)
	place := slices.IndexFunc(queue, isJob)
	e, node := queue[place], from.node
	command := &Move{Epoch: from.epoch, Order: e.Order, Delivery: e.Delivery, To: Job{Share: crew, Member: anyID.Draw(t, "to")}}
	if node == "" {
		c.serial++
		node, command.Seen, command.Next = anyNode.Draw(t, "node"), c.steady.Describe(id).Moved, c.serial
	}
	if _, begun := c.steady.sessions[id].flights[e.Order]; !begun || e.QoS == 1 {
		place -= e.Level * len(from.queue[0])
		from.queue[e.Level] = slices.Delete(from.queue[e.Level], place, place+1)
		if to := c.addressee(command.To.Member, e.Message, c.steady.turn()); to == nil || command.To.Member == id {
			from.add(e.Message, e.QoS)
		} else {
			to.add(e.Message, min(e.Message.QoS, to.subscriptions[crew]))
		}
	}
	if c.commit(t, node, false, command); from.node == "" && rapid.Bool().Draw(t, "rival") {
		c.commit(t, anyNode.Draw(t, "node"), true, command)
	}
}

// sweep deletes the sessions that have ended and were kept for their jobs.
func (c *cluster) sweep(t *rapid.T) {
	for _, id := range slices.Sorted(maps.Keys(c.sessions)) {
		s := c.sessions[id]
		want := s.node == "" && s.worker && (s.ended || len(s.queue[0])+len(s.queue[1]) > 0)
		if got := slices.Contains(c.steady.Stranded(), s.epoch); got != want {
			t.Fatalf("%s: stranded is %v", id, got)
		}
		if s.ended {
			c.end(id)
			c.commit(t, "n1", false, &Delete{s.epoch})
		}
	}
}

func TestJobForACleanSessionIsHandedOutOnlyOnANodeThatIsUp(t *testing.T) {
	r := openReplica(t, t.TempDir())
	defer r.close()
	r.Apply(1, &Batch{Node: "b", Run: 1, Number: 1}, func(int, *Outcome) {})
	m := &message.Message{Topic: "a", QoS: 1}
	move := func(order uint64) Command {
		return &Move{Epoch: 1, Order: order * OrderStep, Delivery: message.Delivery{Message: m, QoS: 1, Via: &message.Via{Share: crew}}, To: Job{Share: crew, Member: "clean", Node: "b"}}
	}
	var got []string
	r.Apply(2, &Batch{Node: "a", Run: 1, Number: 1, Limits: roomy, Commands: []Command{
		&Connect{Epoch: 1, Header: store.Header{ID: "x", Expiry: 60}}, &Subscribe{1, store.Subscription{Filter: crew, QoS: 1}},
		&Publish{Message: m}, &Down{Node: "b", Run: 1}, move(2),
	}}, func(_ int, o *Outcome) { got = append(got, fmt.Sprint(len(o.Handouts))) })
	kept := r.Describe("x").Queued[0]
	r.Apply(3, &Batch{Node: "b", Run: 1, Number: 2, Commands: []Command{&Up{}}}, func(int, *Outcome) {})
	r.Apply(4, &Batch{Node: "a", Run: 1, Number: 2, Commands: []Command{move(3)}}, func(_ int, o *Outcome) { got = append(got, o.Handouts[0].Node) })
	if left := len(r.queue("x")); strings.Join(got, "") != "000000b" || kept != 1 || left != 0 {
		t.Fatalf("handouts %v; the member had %d jobs, and then %d", got, kept, left)
	}
}
