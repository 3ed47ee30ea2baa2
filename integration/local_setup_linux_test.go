package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestClientsOnAUnixSocketAfterAKill(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "listeners: ['unix:mqtt.sock']")
	b.kill()
	b.start()
	url := "unix://" + filepath.Join(b.dir, "mqtt.sock")
	output(t, "pub -t t -m hello -q 1 -r --url "+url)
	if got := output(t, "sub -t t -C 1 --url "+url); got != "hello\n" {
		t.Errorf("got %q", got)
	}
	b.signal(syscall.SIGHUP)
	b.awaitLog(fields{"message": "settings reloaded"})
	if strings.Contains(b.log.String(), `"warn"`) {
		t.Error("the log has a warning")
	}
}

func TestPasswdOnAFileMountedAlone(t *testing.T) {
	t.Parallel()
	if exec.Command("unshare", "-m", "true").Run() != nil {
		lacking(t, "mounting a file needs root, and unshare from util-linux")
	}
	for name, folder := range map[string]string{"writable": "", "read-only": "mount --bind etc etc; mount -o remount,ro,bind etc"} {
		dir := t.TempDir()
		script := "mkdir etc; touch host etc/pw\n" + folder + "\nmount --bind host etc/pw\n" +
			"$1 passwd -b etc/pw ann secret; $1 passwd -b etc/pw bob secret; $1 passwd -D etc/pw ann; test ! -e etc/pw.lock"
		runIn(t, dir, script, "unshare", "-m sh -es "+binary)
		if text, _ := os.ReadFile(filepath.Join(dir, "host")); !strings.HasPrefix(string(text), "bob:$7$") || strings.Count(string(text), "\n") != 1 {
			t.Errorf("in a %s folder the file holds %q", name, text)
		}
	}
}
