package broker

import (
	"fmt"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/hooks"
)

// ErrClosed is the error of a call on a broker that has stopped.
var ErrClosed = hooks.ErrClosed

// AddHook adds a mochi hook, and calls its Init with config. Add hooks before Run: a client that
// is already connected may not be shown to them. A hook that priomq has no use for, such as one
// for storage, is refused. docs/embedding.md lists the events.
//
// A hook may call Publish, Subscribe and Unsubscribe. If it is slow or panics, that holds up or ends only its own connection.
func (b *Broker) AddHook(hook mqtt.Hook, config any) error {
	return b.extend(func() error { return b.engine.AddHook(hook, config) })
}

// AddClassifier has a function label each message from a client or from Publish, wills too. It returns
// the name of a level, or "" to leave the message as it is. A rule with Force and a client's MaxLevel
// still win over the label. The function is called like a hook's OnPublish, in the order of AddHook.
func (b *Broker) AddClassifier(level func(cl *mqtt.Client, pk packets.Packet) string) error {
	return b.extend(func() error { return b.engine.AddClassifier(level) })
}

func (b *Broker) extend(add func() error) error {
	b.reloading.Lock()
	defer b.reloading.Unlock()
	if b.life.stopping.Load() {
		return ErrClosed
	}
	err := add()
	if err == nil && !b.policy.Owned && b.engine.HooksGuard() {
		b.setPolicy(b.policy)
	}
	return err
}

// Publish publishes a message from within the program, at the level that the rules give it. It copies the
// payload. It returns when a client would get its acknowledgement, so at QoS 1 and 2 the message is then on
// disk for persistent sessions and bridges. If every subscriber's queue is full, the error is
// packets.ErrQuotaExceeded. Any goroutine may call it, from New until the broker stops.
func (b *Broker) Publish(topic string, payload []byte, retain bool, qos byte) error {
	return b.PublishPacket(publishPacket(topic, payload, retain, qos))
}

// PublishLevel is Publish with a label: a level's name or alias.
func (b *Broker) PublishLevel(level, topic string, payload []byte, retain bool, qos byte) error {
	classifier, pk := b.classifier.Load(), publishPacket(topic, payload, retain, qos)
	if _, ok := classifier.Level(level); !ok {
		return fmt.Errorf("%.40q is not a level; use one of %q", level, b.ledger.Names())
	}
	pk.Properties.User = []packets.UserProperty{{Key: classifier.Key(), Val: level}}
	return b.PublishPacket(pk)
}

// PublishPacket is Publish for a message with MQTT 5 properties, which may hold a label.
func (b *Broker) PublishPacket(pk packets.Packet) error { return b.engine.Publish(pk) }

func publishPacket(topic string, payload []byte, retain bool, qos byte) packets.Packet {
	return packets.Packet{FixedHeader: packets.FixedHeader{Qos: qos, Retain: retain}, TopicName: topic, Payload: payload}
}

// Subscribe has a handler called with the messages that match a filter, the retained ones too. It replaces
// a subscription with the same filter and id. The messages wait in queues like a client's, in memory, and
// the handler gets one at a time, the most urgent first, on a goroutine of the broker's. Each packet is the
// handler's own, and its label names the level that it got.
func (b *Broker) Subscribe(filter string, subscriptionID int, handler mqtt.InlineSubFn) error {
	return b.engine.Subscribe(filter, subscriptionID, handler)
}

// Unsubscribe ends a subscription, and drops what waits for it. A handler may call it, and so
// it does not wait for a message that is being handed over.
func (b *Broker) Unsubscribe(filter string, subscriptionID int) error {
	return b.engine.Unsubscribe(filter, subscriptionID)
}
