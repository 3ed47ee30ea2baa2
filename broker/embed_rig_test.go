package broker

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// embedded is a broker as a program has it.
type embedded struct {
	*Broker
	tb  testing.TB
	log *syncedLog
}

type syncedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *syncedLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *syncedLog) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), text)
}

// newEmbedded returns one that does not run yet.
func newEmbedded(tb testing.TB, config Config, hooks ...mqtt.Hook) *embedded {
	tb.Helper()
	e := &embedded{tb: tb, log: new(syncedLog)}
	if config.Listeners == nil {
		config.Listeners = []Listener{{URL: "mqtt://127.0.0.1:0"}}
	}
	config.Storage.Path, config.Admin.Address, config.Log.Output = cmp.Or(config.Storage.Path, none), none, e.log
	var err error
	e.Broker, err = New(config)
	e.check(err)
	tb.Cleanup(func() { e.check(e.Close()) })
	for _, hook := range hooks {
		e.check(e.AddHook(hook, nil))
	}
	return e
}

func (e *embedded) start() *embedded {
	go func() { _ = e.Run(context.Background()) }() // Close has its error
	return e
}

func (e *embedded) check(err error) {
	e.tb.Helper()
	if err != nil {
		e.tb.Fatal(err)
	}
}

func (e *embedded) connect(options mqtttest.Options) *mqtttest.Client {
	e.tb.Helper()
	return mqtttest.Connect(e.tb, e.URLs()[0], options)
}

// try sends an MQTT 5 CONNECT, and returns the code of the CONNACK.
func (e *embedded) try(connect packets.Packet) (*mqtttest.Client, byte) {
	c := mqtttest.New(e.tb, mqtttest.Dial(e.tb, nil, e.URLs()[0]), 5)
	c.Send(connect)
	return c, c.Expect(packets.Connack).ReasonCode
}

func (e *embedded) awaitLog(text string) {
	e.tb.Helper()
	for begun := time.Now(); !e.log.has(text); time.Sleep(time.Millisecond) {
		if time.Since(begun) > mqtttest.Patience {
			e.tb.Fatalf("the log never had %q", text)
		}
	}
}

// lines collects what happens, in order.
type lines chan string

func (l lines) add(format string, args ...any) { l <- fmt.Sprintf(format, args...) }

func (l lines) expect(tb testing.TB, want ...string) {
	tb.Helper()
	for _, line := range want {
		select {
		case got := <-l:
			if got != line {
				tb.Fatalf("got %q, want %q", got, line)
			}
		case <-time.After(mqtttest.Patience):
			tb.Fatalf("got nothing, want %q", line)
		}
	}
}

// probe is a hook that notes the events that it provides, and does what its functions say.
type probe struct {
	mqtt.HookBase
	lines
	events  []byte
	publish func(*mqtt.Client, packets.Packet) (packets.Packet, error)
	access  func(cl *mqtt.Client, topic string, write bool) bool
	each    func(event string) // or nil
}

func newProbe(events ...byte) *probe { return &probe{lines: make(lines, 256), events: events} }

func (p *probe) note(event string, details ...any) {
	if p.each != nil {
		p.each(event)
	}
	p.add("%s", strings.TrimSpace(fmt.Sprintln(append([]any{event}, details...)...)))
}

func (*probe) ID() string                 { return "probe" }
func (p *probe) Provides(event byte) bool { return slices.Contains(p.events, event) }
func (p *probe) OnStarted()               { p.note("started") }
func (p *probe) OnStopped()               { p.note("stopped") }

func (p *probe) Stop() error {
	p.add("stop")
	return nil
}

func (p *probe) OnConnect(cl *mqtt.Client, pk packets.Packet) error {
	p.note("connect", cl.ID, string(cl.Properties.Username), string(pk.Connect.Password), cl.Properties.ProtocolVersion, cl.Properties.Will.TopicName)
	if cl.ID == "banned" {
		return packets.ErrBanned
	}
	return nil
}

func (p *probe) OnSessionEstablish(cl *mqtt.Client, _ packets.Packet)   { p.note("establish", cl.ID) }
func (p *probe) OnSessionEstablished(cl *mqtt.Client, _ packets.Packet) { p.note("established", cl.ID) }
func (p *probe) OnClientExpired(cl *mqtt.Client)                        { p.note("expired", cl.ID) }
func (p *probe) OnRetainedExpired(topic string)                         { p.note("retained expired", topic) }

func (p *probe) OnDisconnect(cl *mqtt.Client, err error, expire bool) {
	p.note("disconnect", cl.ID, err, expire)
}

func (p *probe) OnACLCheck(cl *mqtt.Client, topic string, write bool) bool {
	return p.access(cl, topic, write)
}

func (p *probe) OnSubscribe(cl *mqtt.Client, pk packets.Packet) packets.Packet {
	p.note("subscribe", cl.ID, pk.Filters[0].Filter)
	pk.Filters[0].Filter = strings.Replace(pk.Filters[0].Filter, "old", "new", 1)
	return pk
}

func (p *probe) OnSubscribed(cl *mqtt.Client, pk packets.Packet, codes []byte) {
	p.note("subscribed", cl.ID, pk.Filters[0].Filter, codes)
}

func (p *probe) OnUnsubscribe(cl *mqtt.Client, pk packets.Packet) packets.Packet {
	p.note("unsubscribe", cl.ID, pk.Filters[0].Filter)
	return pk
}

func (p *probe) OnUnsubscribed(cl *mqtt.Client, pk packets.Packet) {
	p.note("unsubscribed", cl.ID, pk.Filters[0].Filter)
}

func (p *probe) OnPublish(cl *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
	if p.publish != nil {
		return p.publish(cl, pk)
	}
	p.note("publish", pk.Origin, pk.TopicName, len(pk.Payload), pk.FixedHeader.Qos)
	return pk, nil
}

func (p *probe) OnPublished(cl *mqtt.Client, pk packets.Packet) {
	p.note("published", cl.ID, pk.TopicName, len(pk.Payload))
}

func (p *probe) OnPublishDropped(cl *mqtt.Client, pk packets.Packet) {
	p.note("dropped", cl.ID, pk.Origin, pk.TopicName)
}

func (p *probe) OnRetainMessage(cl *mqtt.Client, pk packets.Packet, r int64) {
	p.note("retain", cl.ID, pk.TopicName, r)
}

func (p *probe) OnWill(cl *mqtt.Client, will mqtt.Will) (mqtt.Will, error) {
	p.note("will", cl.ID, will.TopicName)
	will.Payload = []byte("revised")
	return will, nil
}

func (p *probe) OnWillSent(cl *mqtt.Client, pk packets.Packet) {
	p.note("will sent", cl.ID, string(pk.Payload))
}

func same[T comparable](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if got != want {
		tb.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
