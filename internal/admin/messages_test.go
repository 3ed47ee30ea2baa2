package admin

import (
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
