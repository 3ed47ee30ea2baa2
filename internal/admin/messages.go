package admin

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
)

const (
	publishPath = "/api/v1/publish"

	// shownPayload is how much of a payload is shown, unless more is asked for.
	shownPayload   = 4 << 10
	maxPublication = 1 << 20

	asText   = "text"
	asBase64 = "base64"
)

// Publisher is the operator's way into the broker, as hooks.Operator has it.
type Publisher interface {
	Publish(draft *message.Message, label string) (*message.Message, error)
	Unretain(old *message.Message) error
}

// Message is one that is retained, or was seen live.
type Message struct {
	Topic        string    `json:"topic"`
	Level        string    `json:"level"`
	QoS          byte      `json:"qos"`
	Retain       bool      `json:"retain"`
	Sender       string    `json:"sender"`
	Received     time.Time `json:"received"`
	Payload      string    `json:"payload"`
	Encoding     string    `json:"encoding"` // text, or base64 if the payload is not UTF-8
	PayloadBytes int       `json:"payload_bytes"`
	Truncated    bool      `json:"truncated"`
}

// show takes the start of a payload that has size bytes in all.
func (s *Server) show(m *message.Message, start []byte, size int) Message {
	shown := Message{
		Topic: m.Topic, Level: s.sources.Ledger.Levels[m.Level].Name, QoS: m.QoS, Retain: m.Retain, Sender: m.Sender,
		Received: m.Received.UTC(), PayloadBytes: size, Truncated: len(start) < size,
	}
	shown.Payload, shown.Encoding = encodePayload(start, shown.Truncated)
	return shown
}

func encodePayload(payload []byte, cut bool) (text, encoding string) {
	whole := payload
	for i := len(payload) - 1; cut && i >= max(len(payload)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(payload[i]) {
			if !utf8.FullRune(payload[i:]) {
				whole = payload[:i] // the cut fell within a character
			}
			break
		}
	}
	if utf8.Valid(whole) {
		return string(whole), asText
	}
	return base64.StdEncoding.EncodeToString(payload), asBase64
}

// filter returns the request's topic filter.
func (q *query) filter(fallback string) string {
	filter, written := q.Get("filter"), q.written("filter")
	switch {
	case filter == "" && written != "": // net/url has dropped it, and the fallback would match too much
		q.reject("filter: %.80q is not percent-encoded; write %% as %%25, and ; as %%3B", written)
	case slices.Contains(strings.Split(written, "/"), "+"):
		q.reject("filter: in a URL, + means a space; write %%2B for the wildcard, or %%20 for a space")
	case filter == "" && fallback != "":
		return fallback
	case filter == "":
		q.reject("filter: name a topic or a topic filter; in a URL, # is written %%23")
	case !topic.ValidFilter(filter):
		q.reject("filter: %.80q is not a topic filter; + and # stand for whole segments, and # comes last", filter)
	case strings.HasPrefix(filter, "$share/"):
		q.reject("filter: leave out $share/GROUP/")
	}
	return filter
}

// Publication is a message to publish.
type Publication struct {
	Topic    string `json:"topic"`
	Payload  string `json:"payload"`
	Encoding string `json:"encoding,omitempty"`
	Level    string `json:"level,omitempty"` // a label; without one the rules decide
	QoS      byte   `json:"qos"`
	Retain   bool   `json:"retain"`
}

// Published confirms a publication.
type Published struct {
	Topic string `json:"published"`
	Level string `json:"level"`
}

// readPublication names a mistake in JSON's terms, where encoding/json would use Go's.
func readPublication(from io.Reader) (p Publication, err error) {
	body := json.NewDecoder(from)
	body.DisallowUnknownFields()
	err = body.Decode(&p)
	switch wrong, mistyped := errors.AsType[*json.UnmarshalTypeError](err); {
	case errors.Is(err, io.EOF):
		return p, errors.New("the body is empty")
	case mistyped && wrong.Field == "":
		return p, errors.New("the body is not an object")
	case mistyped:
		want := map[reflect.Kind]string{reflect.String: "a string", reflect.Bool: "true or false", reflect.Uint8: "0, 1 or 2"}
		return p, fmt.Errorf("%s must be %s", wrong.Field, want[wrong.Type.Kind()])
	case err == nil && body.More():
		return p, errors.New("the body holds more than one message")
	}
	return p, err
}

func (s *Server) servePublish(w http.ResponseWriter, r *http.Request) {
	p, err := readPublication(http.MaxBytesReader(w, r.Body, maxPublication))
	if err != nil {
		fail(w, http.StatusBadRequest, `%.200v; send up to 1 MiB of JSON, such as {"topic": "a/b", "payload": "text"}`, err)
		return
	}
	draft := &message.Message{Topic: p.Topic, Payload: []byte(p.Payload), QoS: p.QoS, Retain: p.Retain}
	if p.Encoding == asBase64 {
		draft.Payload, err = base64.StdEncoding.DecodeString(p.Payload)
	}
	switch {
	case err != nil || p.Encoding != "" && p.Encoding != asText && p.Encoding != asBase64:
		fail(w, http.StatusBadRequest, "encoding: write text, or base64 with a payload in that form")
	case !topic.ValidName(p.Topic):
		fail(w, http.StatusBadRequest, "topic: %.80q is empty, too long or has a wildcard", p.Topic)
	case p.QoS > 2:
		fail(w, http.StatusBadRequest, "qos: use 0, 1 or 2")
	case p.Level != "" && !s.sources.IsLevel(p.Level):
		fail(w, http.StatusBadRequest, "level: %.40q is not one of %q", p.Level, s.sources.Ledger.Names())
	default:
		s.publish(w, r, draft, p.Level)
	}
}

func (s *Server) publish(w http.ResponseWriter, r *http.Request, draft *message.Message, label string) {
	m, err := s.sources.Publisher.Publish(draft, label)
	if err != nil {
		fail(w, http.StatusConflict, "the broker rejected the message: %v", err)
		return
	}
	s.log.Info().Str("topic", m.Topic).Str("operator", r.RemoteAddr).Msg("an operator published a message")
	answer(w, http.StatusOK, Published{m.Topic, s.sources.Ledger.Levels[m.Level].Name})
}
