package admin

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/mqtt/message"
)

func TestPayloadsAreTextOrBase64(t *testing.T) {
	for _, c := range []struct {
		payload        string
		cut            bool
		text, encoding string
	}{
		{"", false, "", asText},
		{"20 €", true, "20 €", asText},
		{"20 €"[:5], true, "20 ", asText},
		{"20 €"[:5], false, "MjAg4oI=", asBase64},
		{"\xff\x00", true, "/wA=", asBase64},
	} {
		if text, encoding := encodePayload([]byte(c.payload), c.cut); text != c.text || encoding != c.encoding {
			t.Errorf("%q, cut %v: got %q as %s, want %q as %s", c.payload, c.cut, text, encoding, c.text, c.encoding)
		}
	}
}

func TestFilterThatIsNotEncodedIsAMistake(t *testing.T) {
	for written, want := range map[string]string{
		"": "#", "a/%2B/%23": "a/+/#", "a+b/c": "a b/c", escape(" "): " ", escape("a/ /+"): "a/ /+",
		"a/+/b": "write %2B for the wildcard", "+": "write %2B for the wildcard", "50%": "not percent-encoded", "a;b": "not percent-encoded",
	} {
		q := newQuery(httptest.NewRequest(http.MethodGet, retainedPath+"?limit=1&filter="+written, nil))
		if got := q.filter("#"); q.mistake == nil && got != want || q.mistake != nil && (len(want) < 10 || !strings.Contains(q.mistake.Error(), want)) {
			t.Errorf("%q gives %q and %v, want %q", written, got, q.mistake, want)
		}
	}
}

func TestMistakesInAPublicationAreNamed(t *testing.T) {
	for body, want := range map[string]string{
		`{"topic":"a"}` + "\n":       "<nil>",
		``:                           "the body is empty",
		`[{"topic":"a"}]`:            "the body is not an object",
		`{"payload":{"t":1}}`:        "payload must be a string",
		`{"qos":-1}`:                 "qos must be 0, 1 or 2",
		`{"retain":1}`:               "retain must be true or false",
		`{"topic":"a"}{"topic":"b"}`: "the body holds more than one message",
	} {
		if _, err := readPublication(strings.NewReader(body)); fmt.Sprint(err) != want {
			t.Errorf("%s gives %v, want %s", body, err, want)
		}
	}
}

func TestUnreadWatchIsBoundedAndKeepsRoomForAlarms(t *testing.T) {
	w := newWatch()
	for range 1000 {
		w.see(&message.Message{Level: 2, Payload: make([]byte, 2*shownPayload)})
	}
	for range 100 {
		w.see(&message.Message{})
	}
	var byLevel [3]int
	for range len(w.seen) {
		m := <-w.seen
		if byLevel[m.Level]++; len(m.Payload) > shownPayload {
			t.Fatalf("it holds a payload of %d bytes", len(m.Payload))
		}
	}
	if byLevel != [3]int{64, 0, 192} || w.skipped.Load() != 844 {
		t.Errorf("it holds %v by level, and has skipped %d", byLevel, w.skipped.Load())
	}
}
