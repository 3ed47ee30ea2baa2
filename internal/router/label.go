package router

import (
	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

// Label gives a message from a client or a bridge its level and its properties.
// Unless the message has it already, the checked property block is copied as bytes,
// since the codecs drop properties that are empty or 0.
func Label(m *message.Message, known classify.Message, block []byte, classifier *classify.Classifier, ledger *stats.Ledger) {
	known.Payload = m.Payload
	verdict := classifier.Classify(known)
	if verdict.Unknown {
		ledger.UnknownLabel(known.Client, verdict.Label)
	}
	if verdict.Capped {
		ledger.Cap(verdict.Level, known.Client)
	}
	m.Sender, m.Topic, m.Level, m.Latest = known.Client, verdict.Topic, verdict.Level, verdict.Latest
	m.Lossless, m.State = verdict.Lossless, verdict.State
	orderState(m)
	if len(block) > 0 && (m.Properties == nil || verdict.Strip) {
		var omit func(string) bool
		if verdict.Strip {
			omit = classifier.IsLabel
		}
		m.Properties, m.Expiry, m.Expires = wire.Forwarded(block, omit)
	}
	stamp(m, classifier)
}

// stamp replaces a message's labels by one that names its level, if the classifier asks for that.
func stamp(m *message.Message, classifier *classify.Classifier) {
	if label, ok := classifier.Stamp(m.Level); ok {
		m.Properties, _, _ = wire.Forwarded(m.Properties, classifier.IsLabel)
		m.Properties = wire.AppendUserProperty(m.Properties, classifier.Key(), label)
	}
}
