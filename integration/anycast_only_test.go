package integration

import (
	"fmt"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestOnlyReachesTheSubscribersWhoseNumbersMeetIt(t *testing.T) {
	eachSite(t, "", testOnly)
	t.Run("voters", func(t *testing.T) {
		t.Parallel()
		c := startReplicated(t, 3, "")
		testOnly(t, newSite(t, c[0].broker, c[1].broker, c[2].broker))
	})
}

func testOnly(t *testing.T, s site) {
	subscriber := func(place int, persistent bool, cpu string) *mqtttest.Client {
		c := s.at[place].connect(options{ID: fmt.Sprint(place, persistent, cpu), Persistent: persistent})
		publish(t, c, reportOf("cpu", cpu))
		c.Subscribe("data", 2)
		return c
	}
	idle := []*mqtttest.Client{subscriber(0, false, "0.1"), subscriber(0, true, "0.1"), subscriber(1, false, "0.1"), subscriber(2, true, "0.1")}
	busy := []*mqtttest.Client{subscriber(0, true, "0.9"), subscriber(1, true, "0.9"), subscriber(2, false, "0.9")}
	silent, member := subscriber(1, true, ""), s.member(2, options{}, "cpu=0.9")
	subscriber(2, true, "0.2").Disconnect()

	publish(t, s.pub, job("alarm", "only=cpu<0.5", "priority=high"))
	for _, c := range append(idle, member) {
		expectOrder(t, c, "alarm")
	}
	expectCodeFor(t, s.pub, job("typo", "only=cpu<<1"), malformedCode)
	publish(t, s.pub, job("low", "only=cpu<0.5"), job("high", "only=cpu>0.5", "where=cpu<0.5"))
	s.pub.Publish(job("none", "only=cpu>0.5", "only=cpu<0.5", "where=cpu<0.5"))
	publish(t, s.pub, job("where", "where=cpu<0.5"), job("own", "only=admins"))
	for _, c := range idle {
		expectOrder(t, c, "low where own")
	}
	for _, c := range busy {
		expectOrder(t, c, "high where own")
	}
	expectOrder(t, silent, "where own")
	expectOrder(t, member, "low own")
	expectOrder(t, s.at[2].connect(options{ID: "2 true0.2", Persistent: true}), "where own")

	publish(t, silent, reportOf("cpu", "0"))
	publish(t, s.pub, atQoS(2, job("fresh", "only=cpu=0")))
	expectOrder(t, silent, "fresh")
}

func TestOnlyNarrowsARetainedMessageAtEachSubscription(t *testing.T) {
	t.Parallel()
	c := startBroker(t, "").connect(options{})
	m := job("model", "only=gpu>0")
	m.Retain = true
	c.Publish(m)
	c.Subscribe("data", 1)
	expectOnly(t, c, "")
	publish(t, c, reportOf("gpu", "1"))
	c.Subscribe("data", 1)
	expectOnly(t, c, "model")
}
