package broker

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/presence"
)

func TestClientEventsTellWhyAndObeyTheAccessRules(t *testing.T) {
	acl := filepath.Join(t.TempDir(), "acl")
	if err := os.WriteFile(acl, []byte("user ops\ntopic read $SYS/#\nuser guest\ntopic #\ntopic read $SYS/broker/events/+/last"), 0o600); err != nil {
		t.Fatal(err)
	}
	e := newEmbedded(t, Config{Sys: Sys{ClientEvents: true}, Auth: Auth{ACLFile: acl}}).start()
	guest, ops := e.connect(mqtttest.Options{User: "guest"}), e.connect(mqtttest.Options{User: "ops"})
	guest.Subscribe("$SYS/broker/events/#", 0)
	ops.Subscribe("$SYS/broker/events/+/pump", 0)
	expect := func(want string) {
		t.Helper()
		var event presence.Event
		m := ops.Take()
		e.check(json.Unmarshal([]byte(m.Payload), &event))
		same(t, "the topic", m.Topic, presence.Prefix+event.Kind+"/pump")
		same(t, "the client", event.Client+" "+event.User+" "+event.Listener, "pump plant "+e.URLs()[0])
		if event.SessionPresent != nil && *event.SessionPresent {
			event.Reason = "again"
		}
		same(t, "the event", event.Kind+" "+event.Reason, want)
	}
	pump := mqtttest.Options{ID: "pump", User: "plant", Persistent: true}
	e.connect(pump)
	e.connect(pump).Disconnect()
	expect("connected ")
	expect("disconnected taken_over")
	expect("connected again")
	expect("disconnected normal")
	for _, end := range [][2]string{{"\xe0\x01\x04", "disconnect_with_will"}, {"\x00\x00", "protocol_error"}, {"", "connection_lost"}} {
		c := e.connect(pump)
		if end[0] == "" {
			c.Close()
		} else {
			c.SendBytes([]byte(end[0]))
		}
		expect("connected again")
		expect("disconnected " + end[1])
	}
	e.connect(mqtttest.Options{ID: "last"})
	same(t, "the guest's first event", guest.Take().Topic, presence.Prefix+"connected/last")
}

func TestClientEventsAreOffByDefault(t *testing.T) {
	e := newEmbedded(t, Config{}).start()
	watcher := e.connect(mqtttest.Options{})
	watcher.Subscribe("$SYS/broker/events/#", 0)
	watcher.Subscribe("$SYS/broker/clients/maximum", 0)
	e.connect(mqtttest.Options{})
	for m := watcher.Take(); m.Payload != "2"; m = watcher.Take() { // the count follows up to two seconds later
		same(t, "the topic", m.Topic, "$SYS/broker/clients/maximum")
	}
}
