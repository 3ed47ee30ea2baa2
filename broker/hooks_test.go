package broker

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	mqtt "github.com/mochi-mqtt/server/v2"
	mochiauth "github.com/mochi-mqtt/server/v2/hooks/auth"
	"github.com/mochi-mqtt/server/v2/hooks/debug"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/stats"
)

type (
	as  = mqtttest.Options
	msg = mqtttest.Message
)

func (e *embedded) drops(reason stats.Reason) (total int64) {
	for i := range e.ledger.Levels {
		total += e.ledger.Levels[i].Dropped[reason].Load()
	}
	return total
}

func TestHooksFollowAClient(t *testing.T) {
	p := newProbe(mqtt.OnStarted, mqtt.OnStopped, mqtt.OnConnect, mqtt.OnSessionEstablish, mqtt.OnSessionEstablished, mqtt.OnSubscribe,
		mqtt.OnSubscribed, mqtt.OnUnsubscribe, mqtt.OnUnsubscribed, mqtt.OnPublish, mqtt.OnPublished, mqtt.OnRetainMessage,
		mqtt.OnWill, mqtt.OnWillSent, mqtt.OnDisconnect)
	e := newEmbedded(t, Config{}, p).start()
	p.expect(t, "started")
	c := e.connect(as{ID: "c", User: "ann", Password: "pw", Will: &msg{Topic: "gone", Payload: "first", Retain: true}})
	p.expect(t, "connect c ann pw 5 gone", "establish c", "established c")
	c.Subscribe("old/#", 1)
	p.expect(t, "subscribe c old/#", "subscribed c new/# [1]")

	large := strings.Repeat("x", 5000)
	c.Publish(msg{Topic: "new/a", Payload: large, QoS: 2, Retain: true})
	same(t, "payload", c.Take().Payload, large)
	c.Publish(msg{Topic: "new/a", QoS: 1, Retain: true})
	c.Take()
	p.expect(t, "publish c new/a 5000 2", "retain c new/a 1", "published c new/a 5000", "publish c new/a 0 1", "retain c new/a -1", "published c new/a 0")
	c.Send(packets.Packet{FixedHeader: mqtttest.Header(packets.Unsubscribe), PacketID: 9, Filters: packets.Subscriptions{{Filter: "new/#"}}})
	c.Expect(packets.Unsuback)
	p.expect(t, "unsubscribe c new/#", "unsubscribed c new/#")
	c.Close()
	p.expect(t, "will c gone", "retain c gone 1", "will sent c revised", "disconnect c EOF true")

	_, code := e.try(as{ID: "banned"}.Packet())
	same(t, "CONNACK", code, packets.ErrBanned.Code)
	p.expect(t, "connect banned   5")
	e.check(e.Close())
	p.expect(t, "stopped", "stop")
}

func TestHooksHearOfATakeoverInOrder(t *testing.T) {
	p := newProbe(mqtt.OnSessionEstablished, mqtt.OnDisconnect)
	e := newEmbedded(t, Config{}, p).start()
	e.connect(as{ID: "c", Persistent: true})
	p.expect(t, "established c")
	e.connect(as{ID: "c", Persistent: true}).Disconnect()
	p.expect(t, "disconnect c session takeover: another connection took this client id false", "established c", "disconnect c <nil> false")
}

func TestOnPublishChangesRelabelsAndDrops(t *testing.T) {
	p := newProbe(mqtt.OnPublish)
	p.publish = func(_ *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
		switch pk.TopicName {
		case "reject":
			return pk, packets.ErrRejectPacket
		case "ignore":
			return pk, packets.CodeSuccessIgnore
		case "quota":
			return pk, fmt.Errorf("wrapped: %w", packets.ErrQuotaExceeded)
		case "invalid":
			pk.TopicName = "a/#"
		case "fails":
			return packets.Packet{}, errors.New("no database")
		case "smoke":
			pk.TopicName, pk.Payload = "alarm", []byte("fire")
			pk.Properties.User = append(pk.Properties.User, packets.UserProperty{Key: "priority", Val: "high"})
		}
		return pk, nil
	}
	e := newEmbedded(t, Config{}, p).start()
	sub := e.connect(as{ID: "sub", Persistent: true})
	sub.Subscribe("#", 1)
	sub.Disconnect()
	for _, version := range []byte{5, 4} {
		pub := e.connect(as{ID: "pub", Version: version})
		for topic, want := range map[string]byte{"reject": 0x83, "ignore": 0, "quota": 0x97, "invalid": 0x83} {
			for qos := byte(1); qos <= 2; qos++ {
				if code := pub.Publish(msg{Topic: topic, QoS: qos}); version == 5 {
					same(t, topic, code, want)
				}
			}
		}
		pub.Publish(msg{Topic: "fails", QoS: 1})
		pub.Publish(msg{Topic: "smoke", QoS: 1})
	}
	same(t, "drops", e.drops(stats.Hook), 16)
	sub = e.connect(as{ID: "sub", Persistent: true})
	for _, want := range []string{"alarm fire [priority high]", "alarm fire [priority high]", "fails  []", "fails  []"} {
		m := sub.Take()
		same(t, "message", fmt.Sprint(m.Topic, " ", m.Payload, " ", m.User), want)
	}
}

func TestMochisAuthHook(t *testing.T) {
	config := Config{Priority: Priority{TopicSuffix: true}}
	e := newEmbedded(t, config)
	e.check(e.AddHook(new(mochiauth.Hook), &mochiauth.Options{Ledger: &mochiauth.Ledger{
		Auth: mochiauth.AuthRules{{Username: "ann", Password: "a", Remote: "127.0.0.1:*", Allow: true}, {Username: "root", Password: "r", Allow: true}},
		ACL:  mochiauth.ACLRules{{Username: "ann", Filters: mochiauth.Filters{"secret": mochiauth.Deny}}},
	}}))
	e.start()
	for _, stranger := range []as{{}, {User: "ann", Password: "wrong"}} {
		_, code := e.try(stranger.Packet())
		same(t, "CONNACK", code, 0x86)
	}
	ann := e.connect(as{User: "ann", Password: "a", ID: "ann", Persistent: true, Will: &msg{Topic: "secret", Payload: "will"}})
	root := e.connect(as{User: "root", Password: "r"})
	root.Subscribe("secret", 1)
	ann.Send(packets.Packet{FixedHeader: mqtttest.Header(packets.Subscribe), PacketID: 1, Filters: packets.Subscriptions{{Filter: "secret"}, {Filter: "#", Qos: 1}}})
	same(t, "SUBACK", string(ann.Expect(packets.Suback).ReasonCodes), "\x87\x01")
	same(t, "PUBACK", ann.Publish(msg{Topic: "secret", QoS: 1}), 0x87)
	same(t, "PUBACK with a label", ann.Publish(msg{Topic: "secret/priority/high", QoS: 1}), 0x87)
	e.check(e.Reload(e.config))
	root.Publish(msg{Topic: "secret", Payload: "live", QoS: 1, Retain: true})
	root.Publish(msg{Topic: "open", QoS: 1})
	same(t, "topic", ann.Take().Topic, "open")
	ann.Ping()

	ann = e.connect(as{User: "ann", Password: "a", ID: "ann", Persistent: true}) // which is when the will would go
	ann.Subscribe("+", 1)
	root.Publish(msg{Topic: "secret", Payload: "last", QoS: 1})
	root.Publish(msg{Topic: "end", QoS: 1})
	same(t, "topic", ann.Take().Topic, "end")
	same(t, "what root gets", root.Take().Payload+root.Take().Payload, "livelast")
	same(t, "denied", e.drops(stats.Denied), 6)
	same(t, "another user resumes the session", e.connect(as{User: "root", Password: "r", ID: "ann", Persistent: true}).Connack.SessionPresent, false)
}

func TestAHookCannotWidenTheACLFile(t *testing.T) {
	file := filepath.Join(t.TempDir(), "acl")
	if err := os.WriteFile(file, []byte("topic readwrite open\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	p := newProbe(mqtt.OnPublish)
	c := newEmbedded(t, Config{Auth: Auth{ACLFile: file}}, new(mochiauth.AllowHook), p).start().connect(as{ID: "c"})
	same(t, "PUBACK", c.Publish(msg{Topic: "closed", QoS: 1}), 0x87)
	c.Publish(msg{Topic: "open", QoS: 1})
	p.expect(t, "publish c open 0 1")
}

func TestMochisDebugHook(t *testing.T) {
	e := newEmbedded(t, Config{Log: Log{Level: "debug", Format: "console"}})
	e.check(e.AddHook(new(debug.Hook), &debug.Options{ShowPings: true}))
	c := e.start().connect(as{ID: "c"})
	c.Subscribe("a", 1)
	c.Publish(msg{Topic: "a", Payload: strings.Repeat("x", 200<<10), QoS: 1, Retain: true})
	c.Take()
	c.Ping()
	for _, line := range []string{"CONNECT << ", "CONNACK >> c", "SUBACK >> c", "PUBLISH << c", "PUBLISH >> c", "PUBACK << c", "PINGREQ << c", "retained message on topic"} {
		e.awaitLog(line)
	}
}

func TestUselessHooksAreRefusedByName(t *testing.T) {
	e := newEmbedded(t, Config{})
	for named, hook := range map[string]*probe{
		"StoredClients":       newProbe(mqtt.StoredClients, mqtt.OnSessionEstablished, mqtt.OnRetainMessage, mqtt.OnQosPublish),
		"OnSelectSubscribers": newProbe(mqtt.OnSelectSubscribers),
	} {
		if err := e.AddHook(hook, nil); err == nil || !strings.Contains(err.Error(), named) || !strings.Contains(err.Error(), `"probe"`) {
			t.Errorf("%s: got %v", named, err)
		}
	}
	e.check(e.AddHook(newProbe(mqtt.OnPublish, mqtt.OnQosComplete), nil))
	e.awaitLog("never calls these events of the hook: OnQosComplete")
	same(t, "a wrong config", errors.Is(e.AddHook(new(mochiauth.Hook), 7), mqtt.ErrInvalidConfigType), true)
}

func TestAPanicEndsOneConnection(t *testing.T) {
	p := newProbe(mqtt.OnConnect, mqtt.OnSubscribe, mqtt.OnPublish, mqtt.OnPublished, mqtt.OnACLCheck, mqtt.OnWill, mqtt.OnWillSent, mqtt.OnDisconnect)
	var fatal atomic.Value
	p.each = func(event string) {
		if fatal.CompareAndSwap(event, "") {
			panic("on purpose")
		}
	}
	p.access = func(_ *mqtt.Client, topic string, write bool) bool {
		p.each(fmt.Sprint("access ", topic, " ", write))
		return true
	}
	e := newEmbedded(t, Config{}, p).start()
	bystander := e.connect(as{ID: "bystander"})
	bystander.Subscribe("gone", 0)
	for _, event := range []string{"subscribe", "publish", "published", "access a true", "access a false", "will", "will sent", "disconnect"} {
		c := e.connect(as{Will: &msg{Topic: "gone", Payload: "x"}})
		c.Subscribe("+", 0)
		switch fatal.Store(event); event {
		case "subscribe":
			c.Send(packets.Packet{FixedHeader: mqtttest.Header(packets.Subscribe), PacketID: 1, Filters: packets.Subscriptions{{Filter: "b"}}})
			c.ExpectClosed()
		case "will", "will sent", "disconnect":
			c.Close()
		default:
			c.Publish(msg{Topic: "a"})
			c.ExpectClosed()
		}
		same(t, "after a panic in "+event, bystander.Take().Topic, "gone")
		for fatal.Load() != "" && !t.Failed() { // the will may be out first
			bystander.Ping()
		}
	}
	fatal.Store("connect")
	_, code := e.try(as{}.Packet())
	same(t, "CONNACK", code, 0x80)
	bystander.Ping()
}

func TestASlowHookHoldsUpOnlyItsConnection(t *testing.T) {
	p, release := newProbe(mqtt.OnACLCheck), make(chan struct{})
	p.access = func(cl *mqtt.Client, topic string, write bool) bool {
		if cl.ID == "slow reader" && topic == "a" || topic == "stuck" {
			p.add("waiting")
			<-release
		}
		return true
	}
	e := newEmbedded(t, Config{}, p).start()
	reader, writer, quick := e.connect(as{ID: "slow reader"}), e.connect(as{}), e.connect(as{})
	reader.Subscribe("#", 1)
	quick.Subscribe("#", 1)
	writer.SendBytes([]byte("\x30\x04\x00\x01a\x00" + "\x30\x08\x00\x05stuck\x00")) // in one read
	p.expect(t, "waiting", "waiting")
	same(t, "topic", quick.Take().Topic, "a")
	e.connect(as{}).Publish(msg{Topic: "b", QoS: 1, Retain: true})
	same(t, "topic", quick.Take().Topic, "b")
	close(release)
	same(t, "order", reader.Take().Topic+reader.Take().Topic, "ab")
}

func TestAccessIsAskedForAfterEachPublish(t *testing.T) {
	var denies atomic.Bool
	p := newProbe(mqtt.OnACLCheck)
	p.access = func(_ *mqtt.Client, topic string, _ bool) bool { return topic != "a" || !denies.Load() }
	e := newEmbedded(t, Config{}, p).start()
	c := e.connect(as{})
	c.Subscribe("#", 0)
	e.check(e.Publish("a", nil, false, 0))
	c.Take()
	denies.Store(true)
	e.check(errors.Join(e.Publish("a", nil, false, 0), e.Publish("b", nil, false, 0)))
	same(t, "topic", c.Take().Topic, "b")
}

func TestHooksPublishFromEveryEvent(t *testing.T) {
	t.Parallel()
	p := newProbe(mqtt.OnSessionEstablished, mqtt.OnSubscribed, mqtt.OnPublishDropped, mqtt.OnWillSent, mqtt.OnDisconnect,
		mqtt.OnClientExpired, mqtt.OnRetainedExpired)
	e := newEmbedded(t, Config{Priority: Priority{Levels: []Level{{Name: "only", Queue: 1 << 10}}}, Storage: Storage{Path: t.TempDir()}}, p)
	p.each = func(event string) {
		if err := e.Publish("events", []byte(event), true, 1); err != nil {
			t.Error(err)
		}
	}
	connect := as{ID: "c", Will: &msg{Topic: "gone", Payload: "late"}}.Packet()
	connect.Properties.SessionExpiryInterval, connect.Properties.SessionExpiryIntervalFlag = 1, true
	connect.Properties.MaximumPacketSize = 100
	connect.Connect.WillProperties.WillDelayInterval = 1
	c, _ := e.start().try(connect)
	c.Subscribe("a", 1)
	c.Publish(msg{Topic: "a", Payload: strings.Repeat("x", 200), QoS: 1})
	p.expect(t, "established c", "subscribed c a [1]", "dropped c c a")
	c.Close()
	p.expect(t, "disconnect c EOF false", "will sent c late", "expired c")
	pk := publishPacket("brief", []byte("x"), true, 0)
	pk.Properties.MessageExpiryInterval = 1
	e.check(e.PublishPacket(pk))
	p.expect(t, "retained expired brief")
}

func TestASlowDropHookHoldsUpNothing(t *testing.T) {
	p, release := newProbe(mqtt.OnPublishDropped), make(chan struct{})
	p.lines = make(lines, 1<<10)
	p.each = func(string) { <-release }
	e := newEmbedded(t, Config{Priority: Priority{Levels: []Level{{Name: "only", Queue: 1 << 10}}}}, p).start()
	defer close(release)
	c := e.connect(as{ID: "c", Persistent: true})
	c.Subscribe("a", 1)
	c.Disconnect()
	payload := make([]byte, 1<<20)
	e.check(e.Publish("a", payload, false, 1))
	for range 20 {
		same(t, "refused", errors.Is(e.Publish("a", payload, false, 1), packets.ErrQuotaExceeded), true)
	}
	e.awaitLog("hooks miss drop, will or expiry events")
}

func TestAHookStopsAClient(t *testing.T) {
	p := newProbe(mqtt.OnPublish)
	p.publish = func(cl *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
		cl.Stop(io.EOF)
		return pk, nil
	}
	c := newEmbedded(t, Config{}, p).start().connect(as{})
	c.Publish(msg{Topic: "a"})
	same(t, "DISCONNECT", c.Expect(packets.Disconnect).ReasonCode, 0x98)
}
