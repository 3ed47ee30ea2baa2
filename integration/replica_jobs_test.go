package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// worker joins the group at QoS 2, with a persistent session and one slot.
func (n *clusterNode) worker(id string) *mqtttest.Client {
	n.t.Helper()
	c := n.connect(options{ID: id, Persistent: true, ReceiveMaximum: 1})
	c.Subscribe(crewFilter, 2)
	return c
}

func TestReplicatedJobsWaitForAnOfflineGroupAndOutliveTheirNode(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	c[0].worker("absent").Disconnect()
	pub, jobs := c[0].connect(options{}), series(20, sized(20_000, atQoS(2, job("j"))))
	publish(t, pub, jobs...)
	publish(t, pub, job("urgent", "priority=high"))
	expectCodeFor(t, pub, job("picky", "where=cpu<1"), noneQualifies)
	c[0].loseDisk()
	insist(t, c[1].connect(options{}), toRetain("quorum", "back"))

	heir := c[1].connect(options{})
	heir.Subscribe(crewFilter, 2)
	expectOrder(t, heir, "urgent")
	expectEachOnce(t, takeNames(heir, len(jobs)), jobs)
	expectOnly(t, c[2].failOver("absent"), "")
}

func TestReplicatedJobsOfADeadNodesMemberGoToTheOthersOnce(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	doomed, pub := c[0].worker("doomed"), c[1].connect(options{})
	publish(t, pub, atQoS(2, job("begun", "reserve=a")))
	doomed.Receive()
	jobs := series(10, atQoS(2, job("j", "reserve=a")))
	publish(t, pub, jobs...)
	heir := c[2].worker("heir")
	c[0].loseDisk()
	expectEachOnce(t, takeNames(heir, len(jobs)), jobs)
	insist(t, pub, job("anew", "reserve=a"))
	expectOrder(t, heir, "anew")

	back := c[1].failOver("doomed")
	expectOrder(t, back, "begun")
	expectNothingSent(t, back)
	expectNothingSent(t, heir)
}

func TestReplicatedJobsRunOnceIfANodeDiesWhileTheyMove(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	first, jobs := c[0].worker("first"), series(100, atQoS(2, job("j")))
	publish(t, c[0].connect(options{}), jobs...)
	first.Receive()
	heir := c[1].connect(options{ID: "heir", Persistent: true, ReceiveMaximum: 8})
	heir.Subscribe(crewFilter, 2)
	names := takeNames(heir, 20) // each makes room for another move
	c[0].loseDisk()
	back := c[2].failOver("first")
	names = append(names, nameOf(back.Take()))
	expectEachOnce(t, slices.Concat(append(gather(t, len(jobs)-len(names), heir, back), names)...), jobs)
	expectOnly(t, heir, "")
	expectOnly(t, back, "")
}

func TestReplicatedJobsMoveBetweenMembers(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, adminOnLoopback)
	pub := c[0].connect(options{})
	unsubscribe := func(member *mqtttest.Client) {
		member.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Unsubscribe), PacketID: 9, Filters: packets.Subscriptions{{Filter: crewFilter}}})
		member.Expect(packets.Unsuback)
	}
	for how, leave := range map[string]func(*mqtttest.Client){"stalls": nil, "unsubscribes": unsubscribe, "disconnects": (*mqtttest.Client).Close} {
		first, m := c[1].worker(how), atQoS(2, job(how, "anycast=min:cpu"))
		if leave == nil {
			m.User = nil
		}
		jobs := series(10, m)
		publish(t, pub, jobs...)
		first.Receive()
		heir := c[2].worker("heir")
		if leave != nil {
			leave(first)
		}
		expectEachOnce(t, takeNames(heir, 9), jobs[1:])
		expectOnly(t, heir, "")
		unsubscribe(heir)
		c[1].connect(options{ID: how}).Disconnect()
	}

	// The jobs of a session that ends go to a member that is offline, whether that session was persistent or clean.
	c[1].worker("ends").Disconnect()
	publish(t, pub, job("stored"))
	clean := c[1].connect(options{})
	clean.Subscribe("$share/other/data", 1)
	last := c[2].worker("last")
	expectSame(t, "the job", nameOf(last.Receive()), "stored")
	last.Subscribe("$share/other/data", 1)
	breakOff(last)
	publish(t, pub, job("both"))
	clean.Receive()
	breakOff(clean)
	c[1].connect(options{ID: "ends"})
	expectEachOnce(t, takeNames(c[0].failOver("last"), 3), []message{job("stored"), job("both"), job("both")})
}

func TestReplicatedGroupGivesUpAJobThatKeepsKillingMembersAndGetsWills(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	victim := c[0].worker("w")
	publish(t, c[1].connect(options{}), job("poison"))
	for i := range 10 {
		victim.Receive()
		next := c[i%3].worker(fmt.Sprint("w", i))
		breakOff(victim)
		victim = next
	}
	c[2].connect(options{Will: &message{Topic: "data", Payload: "will", QoS: 1}}).Close()
	expectOrder(t, victim, "will")
	expectOnly(t, victim, "")
}

func TestReplicatedReservationOutlivesTheNodeThatMadeItAndNeedsAQuorum(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	held := c[2].worker("held")
	publish(t, c[0].connect(options{}), job("a1", "reserve=a"))
	expectOrder(t, held, "a1")
	c[0].loseDisk()
	pub := c[2].connect(options{})
	insist(t, pub, toRetain("quorum", "back"))
	expectCodeFor(t, pub, job("b1", "reserve=b"), noneQualifies)
	expectCodeFor(t, pub, job("plain"), noneQualifies)
	publish(t, pub, job("a2", "reserve=a"))
	expectOrder(t, held, "a2")

	clean := c[2].subscriber(crewFilter, 1)
	c[1].kill()
	eventually(t, "the node knows that it has no quorum", func() bool { return !c[2].hasQuorum() })
	sendJob(pub, job("b2", "reserve=b"))
	if ack := pub.Expect(packets.Puback); ack.ReasonCode != 0x97 || !strings.Contains(ack.Properties.ReasonString, "majority") {
		t.Errorf("a reservation got %#x %q", ack.ReasonCode, ack.Properties.ReasonString)
	}
	publish(t, pub, job("plain"))
	expectOrder(t, clean, "plain")
	expectCodeFor(t, pub, job("alarm", "reserve=a", "priority=high"), 0x97)
	expectOrder(t, held, "alarm")
}

func TestReplicatedSessionsGetOnlyTheMessagesOfTheirTier(t *testing.T) {
	t.Parallel()
	c, tiers := newCluster(t, 3, ""), []string{"device", "edge", "cloud"}
	for i, n := range c {
		n.configureNode("", threeVoters+", tier: "+tiers[i])
	}
	c.startTogether()
	edge := c[1].worker("edge")
	edge.Subscribe("data", 1)
	c[2].subscribeAndLeave(options{ID: "cloud", Persistent: true}, "data")
	c[2].worker("cloud worker").Disconnect()
	pub := c[0].connect(options{})
	expectCodeFor(t, pub, job("nobody", "tier=device"), noneQualifies)
	publish(t, pub, job("c1", "tier=cloud", "priority=high"), job("e1", "tier=edge", "priority=high"), job("c2", "tier=cloud"), job("e2", "tier=edge"))
	expectSame(t, "what the edge gets, plain and as jobs", slices.Sorted(slices.Values(takeNames(edge, 4))), []string{"e1", "e1", "e2", "e2"})
	expectOnly(t, edge, "")
	for _, id := range []string{"cloud", "cloud worker"} {
		back := c[2].failOver(id)
		expectOrder(t, back, "c1 c2")
		expectOnly(t, back, "")
	}
}
