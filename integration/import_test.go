package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/priomq/priomq/internal/lab/certstest"
)

// importing starts priomq on what it makes of a mosquitto.conf in folder.
func importing(t *testing.T, folder, conf string) *broker {
	t.Helper()
	for name, text := range map[string]string{"mosquitto.conf": conf, "passwords": accountLine(options{User: "ann", Password: "word"})} {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return startBroker(t, output(t, "import "+filepath.Join(folder, "mosquitto.conf")))
}

func TestImportedListenersKeepTheirLogins(t *testing.T) {
	t.Parallel()
	folder, ports := t.TempDir(), freePorts(t, 3)
	ca, err := certstest.NewCA(folder, "ca")
	if err == nil {
		_, err = ca.Server("server", "127.0.0.1")
	}
	if err != nil {
		t.Fatal(err)
	}
	client, err := ca.Client("client", "ann")
	if err != nil {
		t.Fatal(err)
	}
	importing(t, folder, fmt.Sprintf(`per_listener_settings true
listener %d 127.0.0.1
allow_anonymous true
listener %d 127.0.0.1
listener %d 127.0.0.1
cafile ca.crt
certfile server.crt
keyfile server.key
require_certificate true
password_file passwords
`, ports[0], ports[1], ports[2]))

	open, closed := fmt.Sprintf("--url mqtt://127.0.0.1:%d", ports[0]), fmt.Sprintf("--url mqtt://127.0.0.1:%d", ports[1])
	secure := fmt.Sprintf("--url mqtts://127.0.0.1:%d --cafile %s", ports[2], ca.CertFile)
	certificate, password := " --cert "+client.CertFile+" --key "+client.KeyFile, " -u ann -P word"
	for flags, code := range map[string]int{
		open: 0, closed: 1, closed + password: 1,
		secure + certificate + password: 0, secure + certificate: 1, secure + password: 1,
	} {
		startCommand(t, "pub -t t -m x -q 1 "+flags, "").expect(code, "")
	}
}

func TestImportedBridgeLogsInAndRenamesTopics(t *testing.T) {
	t.Parallel()
	ports := freePorts(t, 2)
	far := importing(t, t.TempDir(), fmt.Sprintf("listener %d 127.0.0.1\npassword_file passwords", ports[0]))
	there := subscribed(t, far.url("mqtt"), options{User: "ann", Password: "word"}, "site/#")
	site := importing(t, t.TempDir(), fmt.Sprintf(`listener %d 127.0.0.1
allow_anonymous true
connection up
address 127.0.0.1:%d
remote_username ann
remote_password word
notification_topic site/up
topic "" both 1 door site/gate
`, ports[1], ports[0]))
	expectOrder(t, there, "1")
	here := subscribed(t, site.url("mqtt"), options{}, "door")
	publish(t, here, on("door", "out", ""))
	expectOrder(t, here, "out")
	expectSame(t, "the far topic", expectOrder(t, there, "out")[0].Topic, "site/gate")
	publish(t, there, on("site/gate", "in", ""))
	expectOrder(t, here, "in")
}
