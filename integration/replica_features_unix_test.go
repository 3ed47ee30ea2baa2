//go:build unix

package integration

import (
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestReplicatedStateIsNeverFollowedByAnOlderOne(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "priority: {rules: [{topic: door, state: true}]}")
	c[0].subscribeAndLeave(persistent("dev"), "#")
	publish(t, c[1].connect(options{}), on("door", "shut", "low"), msg("bulk", "low"), on("door", "forced", "high"), msg("plug", "high"))
	first := c[0].connect(options{ID: "dev", Persistent: true, ReceiveMaximum: 1})
	expectOrder(t, first, "forced")
	expectSame(t, "the next message", nameOf(first.Receive()), "plug")
	first.Subscribe("#", 2) // its SUBACK follows the acknowledgement through the log
	c[0].loseDisk()
	expectOrder(t, c[2].failOver("dev"), "plug bulk")
}

func TestReplicatedWillsObeyAReload(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, "")
	for _, n := range c {
		n.putFile("acl", "topic readwrite #\n")
		n.configureNode("auth: {anonymous: true, acl_file: acl}", threeVoters)
	}
	c.startTogether()
	c[1].subscribeAndLeave(persistent("audit"), "#")
	publish(t, c[1].connect(options{}), msg("earlier", "medium"))
	for id, will := range map[string]message{"denied": on("secret", "denied", "high"), "lowered": on("will", "lowered", "high")} {
		c[0].connect(options{ID: id, Will: &will})
	}
	live := c[1].subscriber("#", 1)
	c[1].putFile("acl", "topic read #\ntopic write will\n")
	c[1].configureNode("auth: {anonymous: true, acl_file: acl, max_level: low}", threeVoters)
	c[1].hangUp(reloadDone)
	c[0].kill()
	expectOrder(t, live, "lowered")
	publish(t, c[1].connect(options{}), on("will", "end", "low"))
	expectOrder(t, c[2].failOver("audit"), "earlier lowered end")
}

func TestLoweredSessionExpiryEndsReplicatedSessions(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	live, dying := c[1].subscriber("will", 1), mortal("dying").Packet()
	dying.Connect.WillProperties.WillDelayInterval = 3600
	device, _ := c[1].knock(dying)
	device.Close()
	c[0].stop()
	c[0].configureNode("limits: {session_expiry: 1s}", threeVoters)
	c[0].start()
	expectOrder(t, live, "dying")
}

func TestBridgeOfAReplicatedNode(t *testing.T) {
	t.Parallel()
	far, c := startBroker(t, ""), newCluster(t, 3, "")
	c.setVoters()
	c[0].configureNode(bridgeTo(far.url("mqtt"), bothWays), threeVoters)
	c.startTogether()
	c[1].subscribeAndLeave(persistent("dev"), "data/b")
	_, there := expectBothWays(t, c[0].broker, far.url("mqtt"))
	publish(t, c[2].connect(persistent("pub")), atQoS(2, on("data/b", "across", "")))
	expectOrder(t, there, "across")
	expectOrder(t, c[2].failOver("dev"), "in in across")
}

func TestOfflineReplicatedSessionsKeepTheirGrantAndListener(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, "")
	for _, n := range c {
		n.putFile("secret", tokenSecret)
		n.putFile("guests.acl", "topic read plant/public\n")
		n.configureNode(`listeners: ["mqtt://127.0.0.1:0", {url: "ws://127.0.0.1:0/mqtt", auth: {anonymous: true, acl_file: guests.acl}}]
auth: {jwt: {secret_file: secret}}`, threeVoters)
	}
	c.startTogether()
	plc, guest := lastingWith(t, "plc", claims{"sub": "ann", "topics": []string{"plant/#"}}), persistent("guest")
	c[0].subscribeAndLeave(plc, "#")
	subscribed(t, c[0].url("ws"), guest, "#").Disconnect()
	pub := c[1].connect(with(t, claims{"sub": "bob", "topics": []string{"#"}}))
	expectSame(t, "the code for a topic that neither may read", pub.Publish(on("office", "hidden", "")), 0x10)
	publish(t, pub, on("plant/private", "private", ""), on("plant/public", "public", ""))
	expectOrder(t, c[2].connect(plc), "private public")
	expectOrder(t, mqtttest.Connect(t, c[2].url("ws"), guest), "public")
}
