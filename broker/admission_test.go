package broker

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"

	mqtt "github.com/mochi-mqtt/server/v2"
	mochiauth "github.com/mochi-mqtt/server/v2/hooks/auth"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// beyondLoopback returns a config whose listener counts as open to other machines, and where it really is.
func beyondLoopback(t *testing.T) (_ Config, url string) {
	t.Helper()
	socket, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return Config{Listeners: []Listener{{Socket: tunnel{socket}}}}, "mqtt://" + socket.Addr().String()
}

func TestAHookMayBeTheOnlyLogin(t *testing.T) {
	config, url := beyondLoopback(t)
	e := newEmbedded(t, config)
	e.check(e.AddHook(new(mochiauth.Hook), &mochiauth.Options{Ledger: &mochiauth.Ledger{
		Auth: mochiauth.AuthRules{{Username: "ann", Password: "a", Allow: true}},
	}}))
	ann := as{User: "ann", Password: "a"}
	e.start()
	mqtttest.Connect(t, url, ann).Ping()
	e.check(e.Reload(e.config))
	mqtttest.Connect(t, url, ann).Ping()
	stranger := mqtttest.New(t, mqtttest.Dial(t, nil, url), 5)
	stranger.Send(as{}.Packet())
	same(t, "CONNACK", stranger.Expect(packets.Connack).ReasonCode, 0x86)
}

func TestRunRefusesAListenerWhoseLoginHookIsMissing(t *testing.T) {
	open, _ := beyondLoopback(t)
	for want, config := range map[string]Config{"open to other machines": open, "lets nobody in": {Auth: Auth{Anonymous: new(false)}}} {
		e := newEmbedded(t, config, newProbe(mqtt.OnACLCheck))
		ctx, cancel := context.WithTimeout(t.Context(), mqtttest.Patience)
		for _, err := range []error{e.config.Check(io.Discard), e.Run(ctx)} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		cancel()
		same(t, "logged", e.log.has("add it before Run"), true)
		same(t, "closed", errors.Is(e.Publish("a", nil, false, 0), ErrClosed), true)
	}
}

func TestAReloadCannotTakeAwayTheOnlyLogin(t *testing.T) {
	e := newEmbedded(t, Config{}).start()
	e.connect(as{})
	config := e.config
	config.Auth.Anonymous = new(false)
	same(t, "refused", e.Reload(config) != nil, true)
	e.connect(as{})
}

func TestOnlyUnprovenNamesAreWarnedOf(t *testing.T) {
	for warns, hook := range map[bool]mqtt.Hook{true: newProbe(mqtt.OnPublish), false: new(mochiauth.AllowHook)} {
		e := newEmbedded(t, Config{Auth: Auth{Users: map[string]User{"ann": {MaxLevel: "high"}}}}, hook).start()
		e.awaitLog("priomq is ready")
		same(t, "warned", e.log.has("can claim any user name"), warns)
	}
}
