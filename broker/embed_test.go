package broker

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// handler notes each message's topic, label and size.
func (l lines) handler(_ *mqtt.Client, _ packets.Subscription, pk packets.Packet) {
	l.add("%s %s %d", pk.TopicName, pk.Properties.User[len(pk.Properties.User)-1].Val, len(pk.Payload))
}

func TestAnAlarmOvertakesInProcess(t *testing.T) {
	for qos := range byte(3) {
		e := newEmbedded(t, Config{Priority: Priority{Rules: []Rule{{Topic: "warning", Level: "medium"}}}, Auth: Auth{MaxLevel: "low"}})
		got, release := make(lines, 8), make(chan struct{})
		e.check(e.Subscribe("#", 1, func(cl *mqtt.Client, sub packets.Subscription, pk packets.Packet) {
			got.handler(cl, sub, pk)
			<-release
		}))
		e.check(e.Publish("first", nil, false, qos))
		got.expect(t, "first low 0")
		e.check(errors.Join(
			e.Publish("large", make([]byte, 1<<20), false, qos), e.Publish("last", nil, false, qos),
			e.Publish("warning", nil, false, qos), e.PublishLevel("high", "alarm", nil, false, qos),
		))
		close(release)
		got.expect(t, "alarm high 0", "warning medium 0", "large low 1048576", "last low 0")
	}
}

func TestInProcessMeetsClients(t *testing.T) {
	e := newEmbedded(t, Config{})
	e.check(e.AddClassifier(func(_ *mqtt.Client, pk packets.Packet) string {
		if bytes.Contains(pk.Payload, []byte("fire")) {
			return "high"
		}
		return ""
	}))
	c, got := e.start().connect(as{Version: 4, Will: &msg{Topic: "in/will", Payload: "fire"}}), make(lines, 8)
	c.Publish(msg{Topic: "in/kept", Payload: "fire", QoS: 1, Retain: true})
	c.Subscribe("out", 2)
	e.check(e.Subscribe("in/#", 1, got.handler))
	got.expect(t, "in/kept high 4")
	e.check(e.Subscribe("ask", 1, func(_ *mqtt.Client, sub packets.Subscription, pk packets.Packet) {
		if err := errors.Join(e.Unsubscribe(sub.Filter, sub.Identifier), e.Publish("out", pk.Payload, false, 2)); err != nil {
			t.Error(err)
		}
	}))
	c.Publish(msg{Topic: "ask", Payload: "one"})
	same(t, "answer", c.Take().Payload, "one")
	c.Publish(msg{Topic: "ask", Payload: "two", QoS: 1})
	e.check(e.Publish("out", []byte("end"), false, 2))
	same(t, "after Unsubscribe", c.Take().Payload, "end")
	c.Publish(msg{Topic: "in/plain", QoS: 1})
	got.expect(t, "in/plain low 0")
	c.Close()
	got.expect(t, "in/will high 4")
}

func TestHandlersShareAGroupAndSurviveAPanic(t *testing.T) {
	e, got := newEmbedded(t, Config{}), make(lines, 8)
	for id := range 2 {
		e.check(e.Subscribe("$share/g/job", id, func(*mqtt.Client, packets.Subscription, packets.Packet) {
			got.add("job")
			panic("on purpose")
		}))
	}
	for range 3 {
		e.check(e.Publish("job", nil, false, 1))
	}
	got.expect(t, "job", "job", "job")
	e.check(e.Close())
	same(t, "further deliveries", len(got), 0)
}

func TestPublishWaitsForRoomIfLossless(t *testing.T) {
	e := newEmbedded(t, Config{Priority: Priority{Levels: []Level{{Name: "only", Queue: 1 << 10}}, Rules: []Rule{{Topic: "a", WhenFull: "wait"}}}})
	got := make(lines, 1)
	e.check(e.Subscribe("a", 1, got.handler))
	go func() {
		for size := range 50 {
			if err := e.Publish("a", make([]byte, 400+size), false, 0); err != nil {
				t.Error(err)
			}
		}
	}()
	for size := range 50 {
		got.expect(t, "a only "+strconv.Itoa(400+size))
	}
}

func TestInProcessMistakes(t *testing.T) {
	e := newEmbedded(t, Config{Limits: Limits{MaxPacket: 1 << 10}})
	badText := publishPacket("a", nil, false, 0)
	badText.Properties.ContentType = "\xff"
	for i, c := range []struct{ got, want error }{
		{e.Publish("", nil, false, 0), packets.ErrTopicNameInvalid},
		{e.Publish("a/#", nil, false, 0), packets.ErrTopicNameInvalid},
		{e.Publish("a", nil, false, 3), packets.ErrQosNotSupported},
		{e.Publish("a", make([]byte, 2<<10), false, 0), packets.ErrPacketTooLarge},
		{e.Publish("$SYS/a", nil, false, 0), packets.ErrNotAuthorized},
		{e.PublishPacket(badText), packets.ErrMalformedPacket},
		{e.Subscribe("a/#/b", 1, lines(nil).handler), packets.ErrTopicFilterInvalid},
		{e.Subscribe("a", 1, nil), packets.ErrInlineSubscriptionHandlerInvalid},
		{e.Close(), nil},
		{e.Publish("a", nil, false, 0), ErrClosed},
		{e.Subscribe("a", 1, lines(nil).handler), ErrClosed},
		{e.AddHook(newProbe(), nil), ErrClosed},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
	if err := e.PublishLevel("hihg", "a", nil, false, 0); err == nil || !strings.Contains(err.Error(), `"high"`) {
		t.Errorf("got %v, want the levels named", err)
	}
}

func TestCloseReleasesABrokerThatNeverRan(t *testing.T) {
	p := newProbe(mqtt.OnStopped)
	config := Config{Storage: Storage{Path: t.TempDir()}, Bridges: []Bridge{{Name: "up", URL: "mqtt://127.0.0.1:1", Out: []BridgeTopic{{Topic: "a"}}}}}
	first := newEmbedded(t, config, p)
	first.check(errors.Join(first.Publish("a", []byte("kept"), true, 1), first.Close()))
	p.expect(t, "stop")
	if first.Run(context.Background()) == nil {
		t.Error("a closed broker ran")
	}
	config.Listeners = []Listener{{URL: first.URLs()[0]}}
	second, got := newEmbedded(t, config), make(lines, 1)
	second.check(second.Subscribe("a", 1, got.handler))
	got.expect(t, "a low 4")
}

// tunnel is a listener of a kind that the broker does not know.
type tunnel struct{ net.Listener }

func (tunnel) Addr() net.Addr { return &net.IPAddr{} }

func (l tunnel) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, errors.New("the tunnel is down")
	}
	return struct{ net.Conn }{conn}, nil
}

func TestServesTheCallersListener(t *testing.T) {
	for _, kind := range []string{"tcp", "ws", "unix", "tunnel"} {
		network, address := "tcp", "127.0.0.1:0"
		if kind == "unix" {
			network, address = kind, filepath.Join(t.TempDir(), "s")
		}
		socket, err := new(net.ListenConfig).Listen(t.Context(), network, address)
		if err != nil {
			t.Fatal(err)
		}
		config, url := Config{Listeners: []Listener{{Socket: socket}}}, "mqtt://localhost:1"
		switch kind {
		case "ws":
			config.Listeners[0].URL, url = "ws://localhost/mqtt", "ws://localhost:1/mqtt"
		case "tunnel":
			config.Listeners[0].Socket = tunnel{socket}
			if config.Check(io.Discard) == nil {
				t.Error("a tunnel needs no login")
			}
			config.Auth.Anonymous = new(true)
		}
		e := newEmbedded(t, config).start()
		dial := func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, socket.Addr().String())
		}
		c := mqtttest.Connect(t, url, as{Network: dial})
		c.Subscribe("a", 1)
		config.Storage, config.Admin = e.config.Storage, e.config.Admin
		e.check(errors.Join(e.Reload(config), e.Publish("a", []byte(kind), false, 1)))
		same(t, "payload", c.Take().Payload, kind)
		same(t, "the reload asks for a restart", e.log.has("need a restart"), false)
		c.Close()
		e.check(e.Close())
		if _, err := socket.Accept(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("%s: got %v, want a closed listener", kind, err)
		}
	}
}
