package hooks

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/acks"
)

const (
	inlinePrefix = router.OwnPrefix + "inline/"
	// PublisherPrefix begins the ids of the sessions, one for each level, through which the API and an embedding program publish.
	PublisherPrefix = inlinePrefix + "publish/"
	// inlineWait bounds the wait of a lossless message, whose caller may be the handler that it waits for.
	inlineWait = 10 * time.Second
)

// ErrClosed is the error of a call on a broker that has stopped.
var ErrClosed = errors.New("the broker has stopped")

// inline is the program that embeds the broker, as a client.
type inline struct {
	client     *mqtt.Client
	publishers []inlinePublisher // by level, so that an alarm does not wait for bulk's fan-out

	mu          sync.Mutex
	subscribers map[inlineKey]*inlineSubscriber // nil once it is closed
	serial      int
}

type inlinePublisher struct {
	sync.Mutex
	client *router.Client // nil until its first message
	closed bool
}

func (in *inline) init(e *Engine) {
	in.client = e.mochi.NewClient(nil, mqtt.LocalListener, mqtt.InlineClientId, true)
	in.publishers, in.subscribers = make([]inlinePublisher, len(e.options.Ledger.Levels)), map[inlineKey]*inlineSubscriber{}
}

// openInline returns a session of the broker's own, which ends when it is left.
func (e *Engine) openInline(id string) (*router.Client, error) {
	client, _, fault := e.options.Router.Connect(router.Hello{ID: id, Remote: mqtt.LocalListener, Kick: func(*wire.Fault) {}})
	if fault != nil {
		return nil, errorOf(fault)
	}
	return client, nil
}

func (in *inline) close() {
	in.mu.Lock()
	subscribers := in.subscribers
	in.subscribers = nil
	in.mu.Unlock()
	var handlers []<-chan struct{}
	for _, s := range subscribers {
		handlers = append(handlers, s.close())
	}
	awaitAtMost(stopWait, func() {
		for _, returned := range handlers {
			<-returned
		}
	})
	for i := range in.publishers {
		p := &in.publishers[i]
		p.Lock()
		if p.closed = true; p.client != nil {
			p.client.Leave(0, false)
		}
		p.Unlock()
	}
}

// Publish is PublishPacket of package broker.
func (e *Engine) Publish(pk packets.Packet) error {
	cl, a, now := e.inline.client, e.added.Load(), time.Now()
	pk.FixedHeader.Type, pk.ProtocolVersion = packets.Publish, wire.V5
	stamp(&pk, cl.ID, now)
	m, err := e.inlineMessage(&pk, now)
	if err != nil {
		return err
	}
	if a != nil && a.wants(mqtt.OnPublish) {
		var refusal *wire.Fault
		if fault := e.contain(cl.ID, func() { pk, refusal = a.onPublish(cl, pk) }); fault != nil {
			refusal = fault
		}
		level := m.Level
		if refusal == nil {
			m, err = e.inlineMessage(&pk, now)
		} else if refusal.Code.Failed() {
			err = packets.Code{Code: byte(refusal.Code), Reason: refusal.Reason}
		}
		if refusal != nil || err != nil {
			e.options.Ledger.Levels[level].Received.Add(1)
			e.options.Ledger.Drop(stats.Hook, level, cl.ID)
			return err
		}
	}
	return e.publishInline(m, pk.PacketID)
}

// publishInline routes a message, and tells the added hooks of it.
func (e *Engine) publishInline(m *message.Message, packetID uint16) error {
	retention, err := e.routeInline(m)
	if a, cl := e.added.Load(), e.inline.client; err == nil && a != nil && a.follow(m) {
		_ = e.contain(cl.ID, func() { a.published(cl, m, packetID, retention) })
	}
	return err
}

// inlineMessage checks, copies and classifies a packet.
func (e *Engine) inlineMessage(pk *packets.Packet, now time.Time) (*message.Message, error) {
	block := encodeProperties(pk.Properties)
	if err := e.checkMessage(pk, block); err != nil {
		return nil, err
	}
	m := &message.Message{Topic: pk.TopicName, Payload: bytes.Clone(pk.Payload), Received: now, QoS: pk.FixedHeader.Qos, Retain: pk.FixedHeader.Retain}
	// The program is not capped by auth.max_level, which is for clients.
	known := classify.Message{Topic: m.Topic, Client: mqtt.InlineClientId, MaxLevel: e.options.Ledger.Levels[0].Name}
	for _, property := range pk.Properties.User {
		known.Properties = append(known.Properties, classify.Property{Key: property.Key, Val: property.Val})
	}
	router.Label(m, known, block, e.rules.Load().Classifier, e.options.Ledger)
	return m, nil
}

// routeInline returns when a client would get its acknowledgement.
func (e *Engine) routeInline(m *message.Message) (retention int, err error) {
	for pause := firstLook; ; pause = min(2*pause, slowestLook) {
		result, err := e.tryInline(m)
		if errors.Is(err, errNoRoom) && time.Since(m.Received) < inlineWait {
			time.Sleep(pause)
			continue
		}
		if err == nil && (m.QoS > 0 || e.options.Router.Crowded()) {
			err = result.commit.Wait()
			if refusal, ok := errors.AsType[*acks.Refusal](err); ok {
				err = errorOf(&wire.Fault{Code: refusal.Code, Reason: refusal.Reason})
			} else if err != nil {
				err = fmt.Errorf("the disk did not take the message: %w", err)
			}
		}
		return result.retention, err
	}
}

var errNoRoom = fmt.Errorf("%w: a subscriber has had no room for %v, under when_full: wait", packets.ErrQuotaExceeded, inlineWait)

type inlineResult struct {
	commit    *store.Commit
	retention int
}

func (e *Engine) tryInline(m *message.Message) (_ inlineResult, err error) {
	const id = 1
	p := &e.inline.publishers[m.Level]
	p.Lock()
	defer p.Unlock()
	if p.closed {
		return inlineResult{}, ErrClosed
	}
	if p.client == nil {
		if p.client, err = e.openInline(PublisherPrefix + strconv.Itoa(m.Level)); err != nil {
			return inlineResult{}, err
		}
	}
	if p.client.MustWait(m, id) {
		return inlineResult{}, errNoRoom
	}
	p.client.Retention = 0
	code, commit := p.client.Publish(m, id, true)
	if p.client.Wakes.Flush(); m.QoS == 2 {
		p.client.Release(id)
	}
	if code == wire.NotUnderstood {
		err = errorOf(&wire.Fault{Code: code, Reason: p.client.Reason()})
	} else if code.Failed() {
		err = errorOf(&wire.Fault{Code: code, Reason: explain(code)})
	}
	return inlineResult{commit, p.client.Retention}, err
}
