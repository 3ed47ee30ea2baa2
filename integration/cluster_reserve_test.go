package integration

import (
	"slices"
	"testing"

	paho "github.com/eclipse/paho.golang/packets"
	"github.com/mochi-mqtt/server/v2/packets"
)

// The job's PUBACK needs the frozen node's answer, or a second without it. The alarm must not.
func TestClusterAlarmPassesAReservationThatWaitsForAFrozenNode(t *testing.T) {
	t.Parallel()
	for _, property := range []string{"reserve=k", "release=k"} {
		t.Run(property, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, 2, "")
			s := newSite(t, c[0].broker, c[1].broker, nil)
			member := s.member(0, options{})
			if property == "release=k" {
				s.expectGoesTo(member, job("first", "reserve=k"))
			}
			s.pub.Subscribe("alarm", 0)
			thaw := c[1].freeze()
			sendJob(s.pub, job("keyed", property))
			sendJob(s.pub, job("behind", "reserve=k"))
			sendJob(s.pub, atQoS(0, on("alarm", "alarm", "high")))
			expectSame(t, "the first packet", s.pub.Next().FixedHeader.Type, packets.Publish)
			thaw()
			for range 2 {
				expectSame(t, "PUBACK's code", s.pub.Expect(packets.Puback).ReasonCode, 0)
			}
			expectOrder(t, member, "keyed behind")
			expectCodeFor(t, s.pub, job("rival", "reserve=x"), noneQualifies)
		})
	}
}

func TestClusterUrgentReleaseDoesNotOvertakeItsReserve(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	s := newSite(t, c[0].broker, c[1].broker, nil)
	member, thaw := s.member(1, options{}), c[1].freeze()
	sendJob(s.pub, job("first", "reserve=k"))
	sendJob(s.pub, job("last", "release=k", "priority=high"))
	s.pub.Ping()
	thaw()
	for range 2 {
		expectSame(t, "PUBACK's code", s.pub.Expect(packets.Puback).ReasonCode, 0)
	}
	expectEachOnce(t, takeNames(member, 2), []message{job("first"), job("last")})
	s.expectGoesTo(member, job("next", "reserve=x"))
}

// If the alarm waited for the frozen node, that node's member would be given up, and its jobs dropped.
func TestBridgesAlarmPassesAReservationThatWaitsForAFrozenNode(t *testing.T) {
	t.Parallel()
	far, c := newScript(t), newCluster(t, 2, "")
	c[0].configureNode(bridgeTo(far.url(), bothWays), "")
	c.start()
	far.accept(noLimits)
	member, watcher := c[1].subscriber("$share/crew/data/job", 1), c[0].subscriber("data/alarm", 0)
	send := func(id uint16, m message) {
		m.Topic = "site/data/job"
		far.publish(id, m)
	}
	thaw := c[1].freeze()
	send(1, job("first", "reserve=k"))
	send(0, atQoS(0, job("second", "reserve=k")))
	send(2, job("third", "reserve=k"))
	far.publish(0, atQoS(0, on("site/data/alarm", "alarm", "high")))
	send(3, job("last", "release=k", "priority=high"))
	expectOrder(t, watcher, "alarm")
	thaw()
	names := takeNames(member, 4)
	expectSame(t, "the order below the top level", slices.DeleteFunc(names, func(name string) bool { return name == "last" }), []string{"first", "second", "third"})
	for id := range uint16(3) {
		expectSame(t, "the message that is acknowledged", next[*paho.Puback](far).PacketID, id+1)
	}
	send(0, atQoS(0, job("next", "reserve=x")))
	expectOrder(t, member, "next")
}
