package hooks

import (
	"errors"
	"slices"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
)

// relabel replaces the labels in a packet's User Properties.
func (e *Engine) relabel(pk *packets.Packet, label string) {
	classifier := e.rules.Load().Classifier
	others := slices.DeleteFunc(slices.Clone(pk.Properties.User), func(p packets.UserProperty) bool { return classifier.IsLabel(p.Key) })
	pk.Properties.User = append(others, packets.UserProperty{Key: classifier.Key(), Val: label})
}

// AddClassifier is that of package broker, on the terms of AddHook.
func (e *Engine) AddClassifier(level func(*mqtt.Client, packets.Packet) string) error {
	if level == nil {
		return errors.New("the classifier is nil")
	}
	return e.AddHook(&classifierHook{engine: e, level: level}, nil)
}

// classifierHook labels messages with what a function returns.
type classifierHook struct {
	mqtt.HookBase
	engine *Engine
	level  func(*mqtt.Client, packets.Packet) string
}

func (*classifierHook) ID() string { return "classifier" }

func (*classifierHook) Provides(event byte) bool {
	return event == mqtt.OnPublish || event == mqtt.OnWill
}

func (h *classifierHook) OnPublish(cl *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
	if label := h.level(cl, pk); label != "" {
		h.engine.relabel(&pk, label)
	}
	return pk, nil
}

func (h *classifierHook) OnWill(cl *mqtt.Client, will mqtt.Will) (mqtt.Will, error) {
	pk, err := h.OnPublish(cl, packets.Packet{
		FixedHeader: packets.FixedHeader{Type: packets.Publish, Qos: will.Qos, Retain: will.Retain},
		TopicName:   will.TopicName, Payload: will.Payload, Properties: packets.Properties{User: will.User}, Origin: cl.ID,
	})
	will.User = pk.Properties.User
	return will, err
}
