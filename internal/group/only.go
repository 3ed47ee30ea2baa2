package group

import (
	"bytes"
	"fmt"

	"github.com/priomq/priomq/internal/mqtt/condition"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// encodedOnly is the key behind its length. A search for it spares other messages the parsing.
var encodedOnly = []byte("\x00\x04only")

// Only is what a message's property "only" asks of ordinary subscribers. Nil asks nothing.
type Only struct {
	conditions condition.List
	err        error
}

// OnlyOf returns nil unless the message has that property, with a value that is meant as a condition.
func OnlyOf(m *message.Message) *Only {
	if !bytes.Contains(m.Properties, encodedOnly) {
		return nil
	}
	return parseOnly(m.Properties)
}

func parseOnly(properties []byte) (o *Only) {
	for key, value := range wire.UserProperties(properties) {
		if key != "only" || !condition.Meant(value) {
			continue
		}
		if o == nil {
			o = new(Only)
		}
		if err := o.conditions.Add(value); err != nil {
			return &Only{err: fmt.Errorf("only=%.80q: %w", value, err)}
		}
	}
	return o
}

// Malformed tells whether a condition cannot be read. Then nobody meets it.
func (o *Only) Malformed() bool { return o != nil && o.err != nil }

// Admits tells whether a session's numbers meet the conditions now.
func (o *Only) Admits(w *Worker) bool {
	if o == nil {
		return true
	}
	w.mu.Lock()
	as := candidate{Numbers: w.numbers}
	w.mu.Unlock()
	return o.err == nil && o.conditions.Holds(func(name string) (float64, bool) {
		if name == condition.Queue {
			load := w.queue.Load(0)
			as.Online, as.Queue = load.Online, load.Queue
		}
		return as.number(name)
	})
}
