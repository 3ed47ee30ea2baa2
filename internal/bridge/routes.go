package bridge

import (
	"strings"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// Route is one filter of local topics that cross a bridge. Filter begins with LocalPrefix,
// and on the far side Prefix takes its place.
type Route struct {
	Filter, Prefix, LocalPrefix string
	QoS                         byte
}

func (r Route) farFilter() string { return r.Prefix + r.Filter[len(r.LocalPrefix):] }

// matches leaves out the local prefix itself and its parent, which "#" matches but which have no far name.
func (r Route) matches(local string) bool {
	return (len(local) > len(r.LocalPrefix) || local == r.Filter) && topic.Matches(r.Filter, local)
}

type routes []Route

// first returns the first route that matches a local topic, or else the zero Route.
func (rs routes) first(local string) Route {
	for _, r := range rs {
		if r.matches(local) {
			return r
		}
	}
	return Route{}
}

// far returns a local topic's name on the far side.
func (rs routes) far(local string) (name string, ok bool) {
	if r := rs.first(local); r.Filter != "" {
		return r.Prefix + local[len(r.LocalPrefix):], true
	}
	return "", false
}

// local is the reverse of far.
func (rs routes) local(far string) (name string, ok bool) {
	for _, r := range rs {
		if rest, ok := strings.CutPrefix(far, r.Prefix); ok {
			if name = r.LocalPrefix + rest; r.matches(name) && topic.ValidName(name) {
				return name, true
			}
		}
	}
	return "", false
}

// carries tells whether a local topic has a valid name on the far side.
func (rs routes) carries(local string) bool {
	name, ok := rs.far(local)
	return ok && topic.ValidName(name)
}

// translator turns local deliveries into what one far broker accepts.
type translator struct {
	routes     routes
	levels     []string
	classifier func() *classify.Classifier
	maxQoS     byte
	retains    bool
}

func (t translator) rewrite(d message.Delivery) message.Delivery {
	m := *d.Message
	m.Topic, _ = t.routes.far(m.Topic)
	if classifier := t.classifier(); labelledLevel(m.Properties, classifier) != m.Level {
		m.Properties, _, _ = wire.Forwarded(m.Properties, classifier.IsLabel)
		m.Properties = wire.AppendUserProperty(m.Properties, classifier.Key(), t.levels[m.Level])
	}
	return message.Delivery{Message: &m, QoS: min(d.QoS, t.maxQoS), Retain: d.Retain && t.retains}
}

// labelledLevel returns the level that properties alone would give.
func labelledLevel(properties []byte, classifier *classify.Classifier) int {
	for key, value := range wire.UserProperties(properties) {
		if level, ok := classifier.Level(value); ok && classifier.IsLabel(key) {
			return level
		}
	}
	return classifier.Default()
}
