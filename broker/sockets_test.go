package broker

import (
	"context"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/gorilla/websocket"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/transport"
	"github.com/priomq/priomq/internal/transport/dial"
)

const bare = "\nstorage: {path: none}\nadmin: {address: none}\n"

// serveConfig runs a broker until stop is called or the test ends.
func serveConfig(t *testing.T, config Config) (b *Broker, stop func()) {
	t.Helper()
	config.Log.Output = t.Output()
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := b.Run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() { cancel(); <-stopped }
	t.Cleanup(stop)
	return b, stop
}

func TestWhatListenersBind(t *testing.T) {
	type options = transport.Options
	for listeners, want := range map[string][]options{
		"":                                       {{Address: "127.0.0.1:1883", AlsoIPv6Loopback: true}, {Address: "127.0.0.1:8083", AlsoIPv6Loopback: true}},
		"['mqtt://127.0.0.1']":                   {{Address: "127.0.0.1:1883"}},
		"['mqtt://localhost']":                   {{Address: "localhost:1883", AlsoIPv6Loopback: true}},
		"['mqtt://0.0.0.0', 'mqtt://[::]:1884']": {{Address: "0.0.0.0:1883"}, {Address: "[::]:1884"}},
		"['mqtt://0.0.0.0', 'mqtt://[::]']":      {{Network: "tcp4", Address: ":1883"}, {Network: "tcp6", Address: ":1883"}},
		"['mqtt://127.0.0.1', 'ws://[::]:1883']": {{Network: "tcp4", Address: "127.0.0.1:1883"}, {Network: "tcp6", Address: ":1883"}},
		"['mqtt://localhost', 'mqtt://[::1]']":   {{Network: "tcp4", Address: "localhost:1883"}, {Network: "tcp6", Address: "[::1]:1883"}},
		"[{url: 'mqtt://:1', ip_version: 4}, {url: 'mqtt://:1', ip_version: 6}]": {{Network: "tcp4", Address: ":1"}, {Network: "tcp6", Address: ":1"}},
		"[{url: 'mqtt://localhost', ip_version: 6}]":                             {{Network: "tcp6", Address: "[::1]:1883"}},
		"[{url: 'unix:///run/a%20b', socket_mode: 0660}, 'unix:@a']":             {{Network: "unix", Address: "/run/a b", SocketMode: 0o660}, {Network: "unix", Address: "./@a"}},
	} {
		config := mustLoadText(t, "auth: {anonymous: true}\nlisteners: "+listeners)
		for i, w := range want {
			got := config.socketOptions(i)
			if got.Network != w.Network || got.Address != w.Address || got.AlsoIPv6Loopback != w.AlsoIPv6Loopback || got.SocketMode != w.SocketMode {
				t.Errorf("%s: listener %d binds %+v, want %+v", listeners, i, got, w)
			}
		}
	}
}

func TestSocketAndClientLimitMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"listeners: ['unix://run/a']":                           "url: not a Unix socket's URL",
		"listeners: ['unix:']":                                  "url: not a Unix socket's URL",
		"listeners: ['unix:a', 'unix:a']":                       "url: a is already taken",
		"listeners: [{url: 'unix:a', socket_mode: 888}]":        "socket_mode: \"888\"",
		"listeners: [{url: 'unix:a', socket_mode: 0444}]":       "lets nobody connect",
		"listeners: [{url: 'unix:a', proxy_protocol: true}]":    "takes no PROXY header",
		"listeners: [{url: 'mqtt://[::1]', socket_mode: 600}]":  "only a Unix socket",
		"listeners: [{url: 'mqtt://[::1]', ip_version: 4}]":     "::1 is not an IPv4 address",
		"listeners: [{url: 'mqtt://localhost', ip_version: 5}]": "write 4 or 6",
		"bridges: [{name: up, url: 'unix:a'}]":                  "a bridge cannot use a Unix socket",
		"limits: {max_inflight: 65536}":                         "use 1 to 65535",
		"limits: {max_keep_alive: 1500ms}":                      "use whole seconds",
		"limits: {max_keep_alive: 24h}":                         "use whole seconds",
	} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestLocalhostIsBothLoopbacks(t *testing.T) {
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6:", err)
	}
	probe.Close()
	b, _ := serveConfig(t, mustLoadText(t, "listeners: ['mqtt://localhost:0']"+bare))
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		mqtttest.Connect(t, strings.Replace(b.URLs()[0], "localhost", host, 1), mqtttest.Options{}).Disconnect()
	}
}

func TestUnixSocket(t *testing.T) {
	config := mustLoadText(t, "listeners: [{url: 'unix:mqtt.sock', socket_mode: 0662}]"+bare)
	expectRefusal := func(want string) {
		t.Helper()
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %s", err, want)
		}
	}
	if err := os.WriteFile("mqtt.sock", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	expectRefusal("not a socket")
	if err := os.Remove("mqtt.sock"); err != nil {
		t.Fatal(err)
	}
	other, err := net.ListenUnix("unix", &net.UnixAddr{Name: "mqtt.sock"})
	if err != nil {
		t.Fatal(err)
	}
	expectRefusal("another program listens")
	other.SetUnlinkOnClose(false) // as after a kill
	other.Close()

	b, stop := serveConfig(t, config)
	if info, err := os.Stat("mqtt.sock"); err != nil || info.Mode().Perm() != 0o662 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	c := mqtttest.Connect(t, "mqtt://unused", mqtttest.Options{Network: func(ctx context.Context, _ string) (net.Conn, error) {
		return dial.Dialer{}.Dial(ctx, b.URLs()[0])
	}})
	c.Subscribe("t", 0)
	large := strings.Repeat("x", 1<<20)
	if c.Publish(mqtttest.Message{Topic: "t", Payload: large}); c.Take().Payload != large {
		t.Error("the message is damaged")
	}
	c.Disconnect()
	c.Close()
	stop()
	if _, err := os.Stat("mqtt.sock"); err == nil {
		t.Error("the socket outlives the broker")
	}
}

func TestWebSocketOnAnyPathWithSubprotocolsOnSeveralLines(t *testing.T) {
	b, _ := serveConfig(t, mustLoadText(t, "listeners: ['ws://127.0.0.1:0']"+bare))
	for _, path := range []string{"", "mqtt", "mqtt/", "a/b?c=d"} {
		conn, response, err := websocket.DefaultDialer.Dial(b.URLs()[0]+path, http.Header{"Sec-WebSocket-Protocol": {"chat", "wamp, mqtt"}})
		if err != nil {
			t.Fatalf("/%s: %v", path, err)
		}
		if conn.Subprotocol() != "mqtt" {
			t.Errorf("/%s: the subprotocol is %q", path, conn.Subprotocol())
		}
		response.Body.Close()
		conn.Close()
	}
}
