package broker

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// startVoters runs three nodes, each with the hook, and returns once all have caught up.
func startVoters(t *testing.T, hook mqtt.Hook) (nodes []*embedded) {
	secret := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(secret, []byte("the secret of this test's cluster"), 0o600); err != nil {
		t.Fatal(err)
	}
	var peers []string
	for i := range 3 {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		_ = free.Close()
		nodes = append(nodes, newEmbedded(t, Config{
			Storage: Storage{Path: t.TempDir(), MaxSession: 1 << 20},
			Cluster: Cluster{Name: fmt.Sprint("n", i), Listen: free.Addr().String(), Peers: peers, SecretFile: secret, Voters: []string{"n0", "n1", "n2"}},
		}, hook).start())
		peers = append(peers[:i:i], free.Addr().String())
	}
	for _, n := range nodes {
		awaitNone(t, "refusals", func() string {
			c, code := n.try(mqtttest.Options{ID: "first", Persistent: true}.Packet())
			if c.Close(); code != 0 {
				return fmt.Sprintf("%#x", code)
			}
			return ""
		})
	}
	return nodes
}

func TestHooksAndPublishOnReplicatedNodes(t *testing.T) {
	hook := newProbe(mqtt.OnWill, mqtt.OnWillSent, mqtt.OnClientExpired, mqtt.OnPublishDropped, mqtt.OnPublish)
	hook.publish = func(_ *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
		if string(pk.Payload) == "unwanted" {
			return pk, packets.CodeSuccessIgnore
		}
		return pk, nil
	}
	nodes := startVoters(t, hook)
	dev, inline := nodes[0].connect(mqtttest.Options{ID: "dev", Persistent: true}), make(lines, 8)
	dev.Subscribe("#", 2)
	nodes[2].check(nodes[2].Subscribe("data", 1, func(_ *mqtt.Client, _ packets.Subscription, pk packets.Packet) { inline.add("%s", pk.Payload) }))

	brief := mqtttest.Options{ID: "brief", Persistent: true, Will: &mqtttest.Message{Topic: "data", Payload: "original", QoS: 1}}.Packet()
	brief.Properties.SessionExpiryInterval = 1
	device, _ := nodes[1].try(brief)
	device.Close()
	hook.expect(t, "will brief data", "will sent brief revised", "expired brief")

	for i, text := range []string{"unwanted", "a repeat of its identifier"} {
		pub := nodes[i].connect(mqtttest.Options{ID: "pub", Persistent: true})
		pub.Send(mqtttest.Message{Topic: "data", Payload: text, QoS: 2}.Packet(7))
		pub.Expect(packets.Pubrec)
		pub.Disconnect()
	}
	nodes[1].check(nodes[1].Publish("data", []byte("inline"), false, 2))
	inline.expect(t, "revised", "inline")
	same(t, "the session's messages", dev.Take().Payload+" "+dev.Take().Payload, "revised inline")

	if err := nodes[1].Publish("large", make([]byte, 1<<20), false, 1); !errors.Is(err, packets.ErrQuotaExceeded) {
		t.Fatalf("a message that has no room: %v", err)
	}
	hook.expect(t, "dropped dev inline large")
}

func TestSubscriptionsInProcessAreReservedOnReplicatedNodes(t *testing.T) {
	nodes, jobs := startVoters(t, newProbe()), []lines{make(lines, 8), make(lines, 8)}
	for i, key := range []string{"a", "b"} {
		nodes[i].check(nodes[i].Subscribe("$share/crew/data", 1, func(_ *mqtt.Client, _ packets.Subscription, pk packets.Packet) { jobs[i].add("%s", pk.Payload) }))
		same(t, "the code for a key", nodes[2].connect(mqtttest.Options{}).Publish(mqtttest.Message{Topic: "data", Payload: key, QoS: 1, User: []string{"reserve", key}}), 0)
		jobs[i].expect(t, key)
	}
	send := func(text, property, key string) {
		nodes[1].check(nodes[1].PublishPacket(packets.Packet{
			FixedHeader: packets.FixedHeader{Qos: 1}, TopicName: "data", Payload: []byte(text),
			Properties: packets.Properties{User: []packets.UserProperty{{Key: property, Val: key}}},
		}))
	}
	send("last of a", "release", "a")
	send("c", "reserve", "c")
	send("more of b", "reserve", "b")
	jobs[0].expect(t, "last of a", "c")
	jobs[1].expect(t, "more of b")
}
