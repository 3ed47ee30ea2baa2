package mosquitto

import (
	"errors"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// route is a bridge's topic line: PATTERN [DIRECTION [QOS [LOCAL-PREFIX [REMOTE-PREFIX]]]].
type route struct {
	pattern, direction, local, remote string
	qos                               int
}

func parseRoute(value string) (route, error) {
	pattern, rest := cutWord(value)
	if quoted, isQuoted := strings.CutPrefix(value, `"`); isQuoted {
		var closed bool
		if pattern, rest, closed = strings.Cut(quoted, `"`); !closed {
			return route{}, errors.New("the closing quote is missing")
		}
	}
	fields := []string{"out", "0", "", ""}
	copy(fields, words(strings.TrimLeft(rest, blanks)))
	for i, field := range fields {
		if field == `""` {
			fields[i] = ""
		}
	}
	r := route{pattern: pattern, direction: strings.ToLower(fields[0]), local: fields[2], remote: fields[3]}
	switch fields[1] {
	case "0", "1", "2":
		r.qos = int(fields[1][0] - '0')
	default:
		return r, fmt.Errorf(`%.40q is not a QoS; write PATTERN DIRECTION QOS LOCAL-PREFIX REMOTE-PREFIX, with "" for no prefix`, fields[1])
	}
	switch {
	case r.direction != "in" && r.direction != "out" && r.direction != "both":
		return r, fmt.Errorf("%.40q is not a direction; write in, out or both", r.direction)
	case r.pattern == "" && (r.local == "" || r.remote == ""):
		return r, errors.New("an empty pattern needs both prefixes")
	case strings.ContainsAny(r.local+r.remote, "+#") || !topic.ValidFilter(r.local+r.pattern) || !topic.ValidFilter(r.remote+r.pattern):
		return r, errors.New("it makes no topic filter; + and # must each fill a whole level of the pattern, and # must come last")
	}
	return r, nil
}

func (im *importer) convertRoutes(s *section, m mapping) {
	lines := s.all("topic")
	if len(lines) == 0 {
		im.fail(s.head, "the bridge has no topic line; add one in the same file")
	}
	type subscription struct{ direction, filter string }
	first := map[subscription]*line{}
	for _, l := range lines {
		r, err := parseRoute(l.value)
		if err != nil {
			im.fail(l, "%v", err)
			continue
		}
		for _, sub := range []subscription{{"out", r.local + r.pattern}, {"in", r.remote + r.pattern}} {
			switch earlier := first[sub]; {
			case r.direction != sub.direction && r.direction != "both":
			case earlier != nil:
				l.used = true
				l.remark("left out for %q: line %d has the same filter, and a message crosses once", sub.direction, earlier.number)
			default:
				first[sub] = l
				m.add(sub.direction, r.node(origin(l)))
			}
		}
	}
}

func (r route) node(comment string) *yaml.Node {
	m := newMapping()
	m.Style, m.LineComment = yaml.FlowStyle, oneLine(comment)
	m.set("topic", r.pattern, nil)
	if r.local != "" {
		m.set("local_prefix", r.local, nil)
	}
	if r.remote != "" {
		m.set("prefix", r.remote, nil)
	}
	m.set("qos", r.qos, nil)
	return m.Node
}
