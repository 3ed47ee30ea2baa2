package broker

import (
	"errors"
	"fmt"
	"slices"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// validateCharacters finds a control character in what a bridge sends or subscribes to.
func (b Bridge) validateCharacters() (key string, err error) {
	type setting struct{ key, value string }
	settings := []setting{{"client_id", b.ClientID}, {"username", b.Username}, {"state_topic", b.StateTopic}}
	add := func(list string, routes []BridgeTopic) {
		for i, t := range routes {
			route := fmt.Sprintf("%s[%d].", list, i)
			settings = append(settings, setting{route + "topic", t.Topic}, setting{route + "prefix", t.Prefix}, setting{route + "local_prefix", t.LocalPrefix})
		}
	}
	add("out", b.Out)
	add("in", b.In)
	for _, s := range settings {
		if wire.HasControls(s.value) {
			return s.key, errors.New("it holds a control character; remove that, or set limits.allow_control_characters")
		}
	}
	return "", nil
}

// repeatedInRoute finds a route that gets no message, as an earlier one has its far filter.
// Released versions ran with such a config, so this does not stop a start.
func (c Config) repeatedInRoute() error {
	for i, bridge := range c.Bridges {
		for j, t := range bridge.In {
			far := t.Prefix + t.Topic
			if slices.ContainsFunc(bridge.In[:j], func(earlier BridgeTopic) bool { return earlier.Prefix+earlier.Topic == far }) {
				return c.source.Errorf(fmt.Sprintf("bridges[%d].in[%d].topic", i, j), "%.80q is listed twice, and a message crosses a bridge once; remove one", far)
			}
		}
	}
	return nil
}
