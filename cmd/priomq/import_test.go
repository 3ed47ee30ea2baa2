package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestImportedConfigPassesCheckElsewhere(t *testing.T) {
	folder := t.TempDir()
	write := func(name, text string) string {
		path := filepath.Join(folder, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	execute := func(want int, args ...string) (stdout, stderr string) {
		var out, log bytes.Buffer
		if code := run(t.Context(), args, &out, &log); code != want {
			t.Fatalf("%v: exit %d, want %d: %s", args, code, want, &log)
		}
		return out.String(), log.String()
	}
	write("rules ${1}", "topic read #\n")
	write("conf.d/up.conf", "connection up\naddress 127.0.0.1:1\ntopic \"\" both 1 a b\nremote_username u\nremote_password hunter2\n")
	conf := write("mosquitto.conf", "\ufeff# caf\xe9\r\npid_file p\r\nlistener 1883 127.0.0.1\r\nallow_anonymous true\r\nacl_file rules ${1}\r\ninclude_dir conf.d\r\n")

	config, notes := execute(exitOK, "import", conf)
	if strings.Contains(config+notes, "hunter2") || !strings.Contains(notes, "mosquitto.conf:2: pid_file: left out") || !strings.Contains(notes, "warning") {
		t.Errorf("want no password, a note, and a warning of the unset variable:\n%s\n%s", config, notes)
	}
	t.Setenv("BRIDGE_UP_PASSWORD", "hunter2")
	if settings, _ := execute(exitOK, "check", "-c", write("new/config.yaml", config)); strings.Contains(settings, "hunter2") {
		t.Errorf("check prints the password:\n%s", settings)
	}

	write("conf.d/psk.conf", "psk_file keys\n")
	if config, errors := execute(exitFailure, "import", conf); config != "" || !strings.Contains(errors, "psk.conf:1: psk_file") {
		t.Errorf("got the config %q, and %q", config, errors)
	}
	execute(exitUsage, "import")
}

func TestImportFailsOnSettingsButWarnsOfFiles(t *testing.T) {
	for option, want := range map[string]struct {
		code int
		says string
	}{
		"max_keepalive 70000":    {exitFailure, "limits.max_keep_alive"},
		"password_file /no/such": {exitOK, "warning"},
	} {
		conf := filepath.Join(t.TempDir(), "mosquitto.conf")
		if err := os.WriteFile(conf, []byte(option), 0o600); err != nil {
			t.Fatal(err)
		}
		var out, log bytes.Buffer
		code := run(t.Context(), []string{"import", conf}, &out, &log)
		if code != want.code || !strings.Contains(log.String(), want.says) || (out.Len() > 0) != (code == exitOK) {
			t.Errorf("%s: exit %d with %q and a config of %d bytes; want %v", option, code, &log, out.Len(), want)
		}
	}
}
