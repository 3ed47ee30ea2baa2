package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

var (
	moveHops    = flag.Int("move.hops", 5, "how often TestClusterHoppingClient changes its node")
	moveBacklog = flag.Int("move.backlog", 5000, "the messages that TestClusterMovesALongBacklog moves")
)

func eachStorage(t *testing.T, test func(t *testing.T, yaml string)) {
	t.Parallel()
	for name, yaml := range map[string]string{"disk": "", "none": "storage: {path: none}\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, yaml)
		})
	}
}

func TestClusterMoveKeepsTheWholeSession(t *testing.T) {
	eachStorage(t, func(t *testing.T, yaml string) {
		c := startCluster(t, 3, yaml)
		sub, pub := c[0].connect(options{ID: reader.ID, Persistent: true, ReceiveMaximum: 4}), c[0].connect(options{})
		subscribeWith(t, sub, packets.Subscription{Filter: "options", Qos: 1, Identifier: 9, NoLocal: true, RetainAsPublished: true})
		sub.Subscribe("data", 2)
		sub.Subscribe("$share/group/jobs", 1)
		watcher, once := c[2].subscriber("inbound", 2), atQoS(2, on("inbound", "once", ""))
		sub.Send(publishPacket(77, once))
		sub.Expect(packets.Pubrec)
		expectOrder(t, watcher, "once")
		publish(t, pub, series(3, msg("done", ""))...)
		expectOrder(t, sub, "done1 done2 done3")
		publish(t, pub, atQoS(2, msg("released", "high")), msg("one", "high"), atQoS(2, msg("two", "high")), msg("three", "high"))
		released, inFlight := sub.Receive(), []message{sub.Receive(), sub.Receive(), sub.Receive()}
		sendAck(sub, packets.Pubrec, released.ID)
		sub.Expect(packets.Pubrel)
		publish(t, pub, msg("low1", ""), msg("medium", "medium"), on("jobs", "job", ""), msg("low2", ""), msg("alarm", "high"), on("options", "queued", ""))

		// A session moves on only when it has arrived whole, so n0 is not needed after these.
		c[1].resume(reader)
		c[2].resume(reader)
		c[0].kill()
		home := c[1]
		sub = home.resume(reader)
		if yaml == "" {
			home = c[2]
			for sub = home.resume(reader); string(sub.Next().Payload) != "queued"; { // the last of all
			}
			home.kill()
			c.revive(2)
			watcher, sub = home.subscriber("inbound", 2), home.resume(reader)
		}

		expectSame(t, "PUBREL's identifier", sub.Expect(packets.Pubrel).PacketID, released.ID)
		sendAck(sub, packets.Pubcomp, released.ID)
		for _, want := range inFlight {
			want.Dup = true
			expectSame(t, "the second copy", sub.Take(), want)
		}
		expectOrder(t, sub, "alarm medium low1 job low2")
		expectOptions := func(payload string, retain bool) {
			pk := sub.Expect(packets.Publish)
			expectSame(t, "payload, identifiers, QoS and Retain",
				[]any{string(pk.Payload), pk.Properties.SubscriptionIdentifier, pk.FixedHeader.Qos, pk.FixedHeader.Retain}, []any{payload, []int{9}, byte(1), retain})
			sendAck(sub, packets.Puback, pk.PacketID)
		}
		expectOptions("queued", false)

		once.Dup = true
		sub.Send(publishPacket(77, once))
		sub.Expect(packets.Pubrec)
		sendAck(sub, packets.Pubrel, 77)
		expectSame(t, "PUBCOMP's code", sub.Expect(packets.Pubcomp).ReasonCode, 0)
		publish(t, sub, on("options", "own", ""), on("inbound", "next", ""))
		expectOrder(t, watcher, "next")
		publish(t, home.connect(options{}), atQoS(2, toRetain("options", "live")))
		expectOptions("live", true)
	})
}

func TestClusterMovesALongBacklog(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	c[0].subscribeAndLeave(reader, "data")
	backlog, pub := series(*moveBacklog, msg("m", "")), c[0].connect(options{})
	pipeline(t, pub, backlog)
	publish(t, pub, msg("alarm", "high"))
	sub := c[1].resume(reader)
	publish(t, pub, msg("later", ""))
	expectOrder(t, sub, "alarm")
	expectAll(t, sub, append(backlog, msg("later", "")))
}

// The new node's other subscribers make the backlog cross at QoS 0 too, and keep that node busy with it.
func TestClusterMoveAddsNoCopyAtALowerQoS(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	c[0].subscribeAndLeave(reader, "data")
	for range 99 {
		c[1].subscriber("data", 0)
	}
	other := c[1].subscriber("data", 0)
	backlog, pub := series(2000, msg("m", "")), c[0].connect(options{})
	pipeline(t, pub, backlog)
	sub := c[1].resume(reader)
	expectAll(t, other, backlog) // the move waits for all of these, which on a slow machine outlast any one wait
	expectAll(t, sub, backlog)
	publish(t, pub, msg("later", ""))
	expectOrder(t, sub, "later")
}

func TestClusterCleanStartInMidMove(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "")
	for i, n := range c {
		session, pub := options{ID: n.name, Persistent: true}, c[0].connect(options{})
		c[0].subscribeAndLeave(session, "data")
		pipeline(t, pub, series(2000, sized(1000, msg("m", ""))))
		moving := c[1].resume(session)
		n.connectAltered(session, func(pk *packets.Packet) { pk.Connect.Clean = true }).Subscribe("new", 1)
		moving.ExpectClosed()
		sub := c[(i+1)%3].resume(session)
		publish(t, sub, msg("unwanted", ""), on("new", "first", ""))
		expectOrder(t, sub, "first")
	}
}

// hop takes some messages on one node, and leaves the connection to be broken or taken over.
func (s *sink) hop(r *round, c *mqtttest.Client, done func() bool) {
	for !done() {
		switch pk := c.Next(); {
		case pk.FixedHeader.Type == packets.Pubrel:
			delete(s.unreleased, pk.PacketID)
			sendAck(c, packets.Pubcomp, pk.PacketID)
		case s.unreleased[pk.PacketID]:
			sendAck(c, packets.Pubrec, pk.PacketID)
		case !s.take(r, pk):
			r.FailNow()
		case pk.FixedHeader.Qos == 1:
			sendAck(c, packets.Puback, pk.PacketID)
		default:
			s.unreleased[pk.PacketID] = true
			sendAck(c, packets.Pubrec, pk.PacketID)
		}
	}
}

func TestClusterHoppingClient(t *testing.T) {
	eachStorage(t, func(t *testing.T, yaml string) {
		c, r := startCluster(t, 3, yaml+`priority: {rules: [{topic: "n/+/2", level: medium}]}`), &round{TB: t}
		c[0].subscribeAndLeave(reader, "n/#")
		// Other subscribers make some of the topics flow to a node already, at a lower QoS.
		c[1].subscriber("n/#", 0)
		c[2].subscribeAndLeave(options{ID: "bystander", Persistent: true}, "n/n0/+")

		const perHop = 300
		turns := make(chan struct{}, perHop**moveHops) // one for each message
		var publishing sync.WaitGroup
		var published sync.Map
		finish := sync.OnceFunc(func() {
			close(turns)
			publishing.Wait()
		})
		defer finish()
		for _, n := range c {
			for qos := byte(1); qos <= 2; qos++ {
				topic, url := fmt.Sprintf("n/%s/%d", n.name, qos), n.url("mqtt")
				publishing.Go(func() {
					pub, count := mqtttest.Connect(r, url, options{}), 0
					for range turns {
						if code := pub.Publish(message{Topic: topic, Payload: fmt.Sprint(count), QoS: qos}); code != 0 {
							r.Fatalf("%d on %s got %#x", count, topic, code)
						}
						count++
					}
					published.Store(topic, count)
				})
			}
		}

		s, random := &sink{id: reader.ID, next: map[string]int{}, unreleased: map[uint16]bool{}}, rand.New(rand.NewPCG(1, 2))
		caughtUp := func() bool {
			for topic, count := range published.Range {
				if s.next[topic.(string)] != count {
					return false
				}
			}
			return true
		}
		at := 0
		for range *moveHops {
			at = (at + 1 + random.IntN(2)) % len(c)
			for range perHop {
				turns <- struct{}{}
			}
			client, left := c[at].resume(reader), random.IntN(perHop)
			s.hop(r, client, func() bool { left--; return left < 0 })
			if random.IntN(2) == 0 {
				client.Close()
			}
		}
		finish()
		s.hop(r, c[at].resume(reader), caughtUp)
	})
}

func TestClusterLosesNothingToAKillInMidMove(t *testing.T) {
	t.Parallel()
	for name, roles := range map[string]struct{ killed, home int }{"old node": {0, 1}, "new node": {1, 0}, "new node, which the client awaits": {1, 1}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, 3, "")
			// It began with a clean start, which must not make it refuse its own messages.
			first := c[0].connectAltered(reader, func(pk *packets.Packet) { pk.Connect.Clean = true })
			first.Subscribe("data", 2)
			first.Disconnect()
			backlog, pub := series(1200, sized(4000, msg("m", ""))), c[2].connect(options{})
			pipeline(t, pub, backlog)
			publish(t, pub, msg("alarm", "high"))
			c[1].resume(reader).Receive() // the alarm, while the rest is on its way
			c[roles.killed].kill()
			c.awaitLost(roles.killed)
			later := series(10, atQoS(2, msg("later", "")))
			publish(t, pub, later...)
			if roles.home != roles.killed {
				c[roles.home].connect(reader).Close()
			}
			c.revive(roles.killed)

			missing := map[string]bool{"alarm": true}
			for _, m := range append(backlog, later...) {
				missing[nameOf(m)] = true
			}
			defer func() { expectSame(t, "the messages that never came", len(missing), 0) }()
			for sub := c[roles.home].resume(reader); len(missing) > 0; {
				delete(missing, nameOf(sub.Take()))
			}
		})
	}
}
