package broker

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestLogFileIsReopened(t *testing.T) {
	config := mustLoadText(t, "listeners: ['mqtt://127.0.0.1:0']\nlog: {file: log, connections: true}"+bare)
	b, stop := serveConfig(t, config)
	visit := func(id string) {
		c := mqtttest.Connect(t, b.URLs()[0], mqtttest.Options{ID: id})
		c.Disconnect()
		c.Close()
	}
	must := func(errs ...error) {
		t.Helper()
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
	}
	visit("ann")
	must(os.Rename("log", "log.1"), b.Reload(config))
	visit("bob")
	must(os.Rename("log", "log.2"))
	b.ReloadFrom(func() (Config, error) { return Config{}, os.ErrInvalid })
	must(os.Rename("log", "log.3"), os.Mkdir("log", 0o700), b.Reload(config))
	stop()

	for file, want := range map[string]string{
		"log.1": `"info","client":"ann".*"connected".*"info","client":"ann".*"disconnected"`,
		"log.2": `settings reloaded.*"bob".*"connected"`,
		"log.3": `cannot reload.*cannot reopen log.file.*priomq has stopped`,
	} {
		if text, _ := os.ReadFile(file); !regexp.MustCompile("(?s)" + want).Match(text) {
			t.Errorf("%s holds\n%swant %s", file, text, want)
		}
	}
	if _, err := New(config); err == nil || !strings.HasPrefix(err.Error(), "c.yaml:2: log.file: ") {
		t.Errorf("a folder as the log gave %v", err)
	}
}
