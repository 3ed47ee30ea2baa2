package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

const (
	crewFilter    = "$share/crew/data"
	noneQualifies = 0x10
	malformedCode = 0x83
)

// site is three places for clients: all on one broker, or each on a node of its own.
type site struct {
	t   *testing.T
	at  [3]*broker
	pub *mqtttest.Client // at the first
}

func newSite(t *testing.T, a, b, c *broker) site {
	return site{t, [3]*broker{a, b, c}, a.connect(options{})}
}

func eachSite(t *testing.T, yaml string, test func(*testing.T, site)) {
	t.Parallel()
	t.Run("one node", func(t *testing.T) {
		t.Parallel()
		b := startBroker(t, yaml)
		test(t, newSite(t, b, b, b))
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		c := startCluster(t, 3, yaml)
		test(t, newSite(t, c[0].broker, c[1].broker, c[2].broker))
	})
}

// oneSlot is a member that takes its next job when it has acknowledged the last.
var oneSlot = options{ReceiveMaximum: 1}

// member joins the group at a place, with numbers such as "cpu=0.5". All nodes know them when it returns.
func (s site) member(place int, o options, numbers ...string) *mqtttest.Client {
	s.t.Helper()
	c := s.at[place].connect(o)
	for _, number := range numbers {
		name, value, _ := strings.Cut(number, "=")
		publish(s.t, c, reportOf(name, value))
	}
	c.Subscribe(crewFilter, 1)
	return c
}

// tellAllNodes returns once every node knows the members' numbers, queues and reservations.
// Without it they hear a moment later, and a test that steers by them would race.
func tellAllNodes(members ...*mqtttest.Client) {
	for _, c := range members {
		c.Subscribe(crewFilter, 1)
	}
}

func reportOf(name, value string) message { return on("$priomq/report/"+name, value, "") }

// job makes a message with properties such as "where=cpu<1".
func job(name string, properties ...string) message {
	m := msg(name, "")
	for _, property := range properties {
		key, value, _ := strings.Cut(property, "=")
		m.User = append(m.User, key, value)
	}
	return m
}

func expectCodeFor(t *testing.T, c *mqtttest.Client, m message, want byte) {
	t.Helper()
	expectSame(t, fmt.Sprint("the code for ", m.Topic, m.Payload, m.User), c.Publish(m), want)
}

// expectGoesTo publishes a message, which the member must get next.
func (s site) expectGoesTo(member *mqtttest.Client, m message) {
	s.t.Helper()
	expectCodeFor(s.t, s.pub, m, 0)
	expectOrder(s.t, member, nameOf(m))
}

// sendJob is Publish that leaves the PUBACK to be read.
func sendJob(c *mqtttest.Client, m message) { c.Send(publishPacket(1, m)) }

// gather takes messages from the members until they have so many, and returns each one's.
func gather(t *testing.T, count int, members ...*mqtttest.Client) [][]string {
	t.Helper()
	names := make([][]string, len(members))
	eventually(t, fmt.Sprint("the members have ", count, " messages"), func() bool {
		for i, c := range members {
			names[i] = append(names[i], takeRest(t, c)...)
		}
		return len(slices.Concat(names...)) >= count
	})
	return names
}

// expectEachOnce compares names with those of the messages, in any order.
func expectEachOnce(t *testing.T, names []string, messages []message) {
	t.Helper()
	var want []string
	for _, m := range messages {
		want = append(want, nameOf(m))
	}
	expectSame(t, "the messages", slices.Sorted(slices.Values(names)), slices.Sorted(slices.Values(want)))
}

func takeNames(c *mqtttest.Client, count int) (names []string) {
	for range count {
		names = append(names, nameOf(c.Take()))
	}
	return names
}
