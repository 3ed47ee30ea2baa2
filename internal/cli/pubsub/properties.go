package pubsub

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// UserProperty is the name of the one property that has a key, and may be repeated.
const UserProperty = "user-property"

// Properties are the MQTT 5 properties of the packets that priomq pub sends.
type Properties struct {
	connect, publish, disconnect packets.Properties
	given                        []string
}

// setters parse a property's value into its field.
type setters map[string]func(value string) error

// of returns nil for a packet that pub cannot give properties to.
func (p *Properties) of(packet string) (*packets.Properties, setters) {
	switch packet {
	case "publish":
		to := &p.publish
		return to, setters{
			"content-type":             text(&to.ContentType),
			"correlation-data":         binary(&to.CorrelationData),
			"message-expiry-interval":  number(&to.MessageExpiry, 0, 1<<32-1),
			"payload-format-indicator": number(&to.PayloadFormat, 0, 1),
			"response-topic":           topicName(&to.ResponseTopic),
			"topic-alias":              number(&to.TopicAlias, 1, 1<<16-1),
		}
	case "connect":
		to := &p.connect
		return to, setters{
			"authentication-data":          binary(&to.AuthData),
			"authentication-method":        text(&to.AuthMethod),
			"maximum-packet-size":          number(&to.MaximumPacketSize, 1, 1<<32-1),
			"receive-maximum":              number(&to.ReceiveMaximum, 1, 1<<16-1),
			"request-problem-information":  number(&to.RequestProblemInfo, 0, 1),
			"request-response-information": number(&to.RequestResponseInfo, 0, 1),
			"session-expiry-interval":      number(&to.SessionExpiryInterval, 0, 1<<32-1),
			"topic-alias-maximum":          number(&to.TopicAliasMaximum, 0, 1<<16-1),
		}
	case "disconnect":
		return &p.disconnect, setters{"session-expiry-interval": number(&p.disconnect.SessionExpiryInterval, 0, 1<<32-1)}
	}
	return nil, nil
}

// Set takes the words after mosquitto_pub's -D: a packet, a property's name,
// and its value or, for a User Property, its key and value.
func (p *Properties) Set(words ...string) error {
	if len(words) < 3 || words[1] == UserProperty && len(words) < 4 {
		return errors.New("write it like -D publish response-topic TOPIC, or -D publish user-property KEY VALUE")
	}
	packet, name, value := strings.ToLower(words[0]), words[1], words[2]
	to, known := p.of(packet)
	switch {
	case to == nil:
		return fmt.Errorf("pub sends no %.40q; give publish, connect or disconnect", packet)
	case name == UserProperty:
		to.User = append(to.User, packets.User{Key: value, Value: words[3]})
		return cmp.Or(checkText("the key", value), checkText("the value", words[3]))
	case known[name] == nil:
		return fmt.Errorf("%s has no property %.40q; give %s or %s", packet, name, strings.Join(slices.Sorted(maps.Keys(known)), ", "), UserProperty)
	case slices.Contains(p.given, packet+name):
		return fmt.Errorf("%s was given before, and takes only one value", name)
	}
	p.given = append(p.given, packet+name)
	return known[name](value)
}

func checkText(what, value string) error {
	if !utf8.ValidString(value) || wire.HasControls(value) {
		return fmt.Errorf("%s must be UTF-8 text without control characters", what)
	}
	return fits(what, value)
}

func text(field *string) func(string) error {
	return func(value string) error {
		*field = value
		return checkText("the value", value)
	}
}

func topicName(field *string) func(string) error {
	return func(value string) error {
		if *field = value; !topic.ValidName(value) {
			return errors.New("a topic is UTF-8 text without the wildcards + and #")
		}
		return nil
	}
}

func binary(field *[]byte) func(string) error {
	return func(value string) error {
		*field = []byte(value)
		return fits("the value", value)
	}
}

func number[T byte | uint16 | uint32](field **T, least, most T) func(string) error {
	return func(value string) error {
		n, err := strconv.ParseUint(value, 10, 32)
		if err != nil || n < uint64(least) || n > uint64(most) {
			return fmt.Errorf("give a whole number from %d to %d", least, most)
		}
		*field = new(T(n))
		return nil
	}
}
