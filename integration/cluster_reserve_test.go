package integration

import (
	"testing"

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
