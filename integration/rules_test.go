package integration

import (
	"slices"
	"testing"
)

const valveRule = `priority: {rules: [{topic: data/valve, when: 'payload == "shut"', level: high, state: true}]}` + "\n"

func valve(position string) message { return on("data/valve", position, "") }

func TestOvertakenStateStaysDroppedAfterARestart(t *testing.T) {
	eachEnding(t, func(t *testing.T, end func(*broker)) {
		b, session := startBroker(t, valveRule), options{ID: "panel", Persistent: true, ReceiveMaximum: 1}
		b.subscribeAndLeave(session, "data/#")
		pub := b.connect(options{})
		publish(t, pub, on("data/x", "first", ""), valve("open"), atQoS(2, valve("ajar")), on("data/x", "last", ""), valve("shut"))
		sub := b.connect(session)
		expectOrder(t, sub, "shut")
		sub.Receive()                            // and does not answer, so the rest stays on disk
		publish(t, pub, on("data/x", "end", "")) // its commit covers all before it
		end(b)
		b.start()
		expectOrder(t, b.connect(session), "first last end")
	})
}

func TestStateCrossesABridgeInOrder(t *testing.T) {
	t.Parallel()
	for _, keys := range []string{"", express} {
		far, b := startBroker(t, ""), startBroker(t, bridgeTo(newScript(t).url(), outOnly+keys)+valveRule)
		publish(t, b.connect(options{}), valve("open"), valve("shut"), on("data/x", "end", ""))
		b.stop()
		there := subscribed(t, far.url("mqtt"), options{}, "site/#")
		b.configure(bridgeTo(far.url("mqtt"), outOnly+keys) + valveRule)
		b.start()
		expectOrder(t, there, "shut end")
	}
}

func TestStateCrossesAClusterInOrder(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, valveRule)
	sub, pub := c[1].subscriber("data/#", 1), c[0].connect(options{})
	for range 100 { // the alarm's lane passes these
		pub.Publish(atQoS(0, sized(50_000, valve("open"))))
	}
	publish(t, pub, valve("shut"), on("data/x", "end", ""))
	var names []string
	for !slices.Contains(names, "end") || !slices.Contains(names, "shut") {
		names = append(names, nameOf(sub.Take()))
	}
	if after := names[slices.Index(names, "shut"):]; slices.Contains(after, "open") {
		t.Errorf("the last messages are %v", after)
	}
}

func TestStampNamesTheLevelThatAMessageGot(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "auth: {max_level: medium}\npriority: {stamp: true, rules: [{when: payload.smoke, level: high}]}")
	sub, will := subscribed(t, b.url("mqtt"), options{}, "data"), msg(`{"smoke":true}`, "")
	pub := b.connect(options{Will: &will})
	expectLabels := func(want ...string) {
		t.Helper()
		if got := sub.Take(); !slices.Equal(got.User, want) {
			t.Errorf("%s has the properties %q, want %q", got.Payload, got.User, want)
		}
	}
	for label, level := range map[string]string{"": "low", "high": "medium", "normal": "medium", "bogus": "low", "clear": "low"} {
		publish(t, pub, withUser(msg("m", ""), "Priority", label, "a", "b", "priority", label))
		expectLabels("a", "b", "priority", level)
	}
	pub.Close()
	expectLabels("priority", "medium")
}

func TestStateHoldsWhenASessionMoves(t *testing.T) {
	t.Parallel()
	c, session := startCluster(t, 2, valveRule), options{ID: "panel", Persistent: true}
	c[0].subscribeAndLeave(session, "data/#")
	publish(t, c[0].connect(options{}), valve("open"), valve("shut"), valve("ajar"), on("data/x", "end", ""))
	expectOrder(t, c[1].connect(session), "shut ajar end")
}
