package hooks

import (
	"strings"
	"sync"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/transport/link"
)

const (
	// answerLife is how long an answer of OnACLCheck holds for the messages that were already waiting.
	answerLife = time.Second
	// mostAnswerBytes bounds the answers that one connection remembers.
	mostAnswerBytes, answerCost = 16 << 10, 96
)

// outlet returns what the dispatcher is to write to, and has the hooks check what it sends.
func (c *conn) outlet() link.Link {
	h := c.hooked
	if h == nil {
		return c.link
	}
	if h.hooks.wants(mqtt.OnACLCheck) {
		control.NewScreen(c.client.Outbox(), &readCheck{client: h, answers: map[string]readAnswer{}})
	}
	if h.hooks.wants(mqtt.OnPacketSent) {
		return &watchedLink{Link: c.link, client: h, version: c.peer.Version, begun: map[byte][]byte{}}
	}
	return c.link
}

// unjudged completes a control.Judge that sets nothing aside.
type unjudged struct{}

func (unjudged) Kept(control.Outgoing, time.Time) {}

// readCheck is the control.Judge that asks OnACLCheck before a message is sent. The outbox is
// locked then, so it delays the message and asks on another goroutine. Only this client waits.
type readCheck struct {
	unjudged
	client *hooked

	mu      sync.Mutex
	asking  int // a bit for each level
	answers map[string]readAnswer
	bytes   int
}

type readAnswer struct {
	allowed      bool
	order        uint64 // of the message that caused the question
	asked, given time.Time
}

func (*readCheck) Sent(control.Outgoing, time.Time) {}

// Judge uses no answer that is older than the message, so a hook's change of mind holds at once.
func (r *readCheck) Judge(m control.Outgoing, now time.Time) control.Verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	answer, known := r.answers[m.Topic]
	switch known = known && now.Sub(answer.given) < answerLife && (answer.order == m.Order || !m.Received.After(answer.asked)); {
	case known && answer.allowed:
		return control.Pass
	case known:
		return control.Deny
	case r.asking>>m.Level&1 == 0:
		r.asking |= 1 << m.Level
		go r.ask(m)
	}
	return control.Delay
}

func (r *readCheck) ask(m control.Outgoing) {
	answer := readAnswer{order: m.Order, asked: time.Now()}
	if !r.client.call(func() { answer.allowed = r.client.may(m.Topic, false) }) {
		return
	}
	answer.given = time.Now()
	r.mu.Lock()
	if _, known := r.answers[m.Topic]; !known {
		if r.bytes += len(m.Topic) + answerCost; r.bytes > mostAnswerBytes {
			clear(r.answers)
			r.bytes = len(m.Topic) + answerCost
		}
	}
	r.answers[strings.Clone(m.Topic)] = answer
	r.asking &^= 1 << m.Level
	r.mu.Unlock()
	if c := r.client.conn.Load(); c != nil {
		c.mu.Lock()
		dispatcher := c.dispatcher
		c.mu.Unlock()
		dispatcher.Wake()
	}
}

// watchedLink calls OnPacketSent for each packet that has been written whole.
type watchedLink struct {
	link.Link
	client  *hooked
	version byte
	begun   map[byte][]byte // the start of a packet, by its slot in split mode
}

func (w *watchedLink) Send(frames []link.Frame, quantum int) (int, error) {
	n, err := w.Link.Send(frames, quantum)
	if err != nil {
		return n, err
	}
	for _, frame := range frames {
		slot := (frame.Label + 1) / 2 // a slot's two labels are neighbours, and the first is odd
		rest := append(append(w.begun[slot], frame.Head...), frame.Tail...)
		for {
			header, size, _ := wire.Measure(rest)
			if size == 0 || size > len(rest) {
				break
			}
			w.client.call(func() { w.client.hooks.OnPacketSent(w.client.Client, w.decode(rest[:size], header), rest[:size:size]) })
			rest = rest[size:]
		}
		if w.begun[slot] = rest; len(rest) == 0 {
			delete(w.begun, slot)
		}
	}
	return n, nil
}

func (w *watchedLink) decode(packet []byte, header int) packets.Packet {
	pk, body := packets.Packet{ProtocolVersion: w.version}, packet[header:]
	_ = pk.FixedHeader.Decode(packet[0])
	switch pk.FixedHeader.Remaining = len(body); pk.FixedHeader.Type {
	case packets.Connack:
		_ = pk.ConnackDecode(body)
	case packets.Publish:
		_ = pk.PublishDecode(body)
	case packets.Puback, packets.Pubrec, packets.Pubrel, packets.Pubcomp:
		_ = pk.PubackDecode(body)
	case packets.Suback:
		_ = pk.SubackDecode(body)
	case packets.Unsuback:
		_ = pk.UnsubackDecode(body)
	case packets.Disconnect:
		_ = pk.DisconnectDecode(body)
	}
	return pk
}
