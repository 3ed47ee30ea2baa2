package hooks

import (
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// Operator publishes for the admin server. Added hooks are told of its messages, and cannot change or refuse them.
type Operator struct{ Engine *Engine }

// Publish gives a message's topic, payload, QoS and retain flag to the rules, with a label unless that is
// empty. It returns the message as it was routed, when a client would get its acknowledgement.
func (o Operator) Publish(draft *message.Message, label string) (*message.Message, error) {
	m, err := o.classify(draft, label)
	if err != nil {
		return nil, err
	}
	return m, o.Engine.publishInline(m, 0)
}

// Unretain removes a retained message as a client would, with an empty one. That is labelled
// with the same level, so that it does not overtake the message in a subscriber's queue.
func (o Operator) Unretain(old *message.Message) error {
	m, err := o.classify(&message.Message{Topic: old.Topic, QoS: 1, Retain: true}, o.Engine.options.Ledger.Levels[old.Level].Name)
	if err != nil {
		return err
	}
	m.Topic = old.Topic // its end may look like a label
	return o.Engine.publishInline(m, 0)
}

func (o Operator) classify(draft *message.Message, label string) (*message.Message, error) {
	pk := packets.Packet{
		FixedHeader:     packets.FixedHeader{Type: packets.Publish, Qos: draft.QoS, Retain: draft.Retain},
		ProtocolVersion: wire.V5, TopicName: draft.Topic, Payload: draft.Payload,
	}
	if label != "" {
		o.Engine.relabel(&pk, label)
	}
	return o.Engine.inlineMessage(&pk, time.Now())
}
