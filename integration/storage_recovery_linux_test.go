package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func (b *broker) storeCommand(line string) *command {
	return startCommand(b.t, "store "+line+" -c "+filepath.Join(b.dir, "config.yaml"), "")
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// spoil changes a text in the store, in place.
func (b *broker) spoil(text string) {
	b.t.Helper()
	content, err := os.ReadFile(b.storeFile())
	succeed(b.t, err)
	file, err := os.OpenFile(b.storeFile(), os.O_WRONLY, 0)
	succeed(b.t, err)
	defer file.Close()
	_, err = file.Write(bytes.ReplaceAll(content, []byte(text), []byte(strings.ToUpper(text))))
	succeed(b.t, err)
}

func brokerWithBacklog(t *testing.T, yaml string) *broker {
	t.Helper()
	b := newBroker(t, yaml)
	succeed(t, os.WriteFile(filepath.Join(b.dir, "token"), []byte("secret"), 0o600))
	b.start()
	b.subscribeAndLeave(reader, "data")
	publish(t, b.connect(options{}), msg("first", ""), msg("precious", ""), msg("last", ""))
	return b
}

func TestDamagedRecordIsSkippedCountedAndShown(t *testing.T) {
	t.Parallel()
	b := brokerWithBacklog(t, adminOnLoopback)
	b.spoil("precious")
	backup := filepath.Join(b.dir, "backup")
	b.storeCommand("backup "+backup).expect(1, "its copy is in "+backup+".damaged")
	expectOnly(t, b.connect(reader), "first last")
	o := b.operator()
	o.awaitMetrics("storage_damaged_total 1")
	expectSame(t, "the drops", o.totals().Levels[2].Dropped["damaged"], 1)
	ready, _ := o.expect(http.StatusOK, "GET /readyz")
	expectSame(t, "/readyz", ready, "ok\ndamaged records or pages of the store were skipped: 1\n")
	expectSame(t, "status shows it", strings.Contains(output(t, "status --url "+o.url), "SKIPPED: 1"), true)
	b.stop()
	b.storeCommand("check").output()
}

func TestRepairByCommandAndAtTheStart(t *testing.T) {
	t.Parallel()
	b := brokerWithBacklog(t, "")
	b.storeCommand("repair").expect(1, "a running priomq is using it")
	b.stop()
	b.spoil("precious")
	b.storeCommand("check").expect(1, "is damaged")
	if list := b.storeCommand("repair").output(); !strings.HasPrefix(list, fmt.Sprintf("damaged: message 2 for client %q\n", reader.ID)) {
		t.Errorf("repair printed %q", list)
	}
	b.storeCommand("compact").output()
	b.spoil("first")
	b.configure("storage: {repair: true}")
	b.start()
	expectOnly(t, b.connect(reader), "last")
}

func TestBackupOfARunningAndAStoppedBroker(t *testing.T) {
	t.Parallel()
	b := brokerWithBacklog(t, "admin: {address: '127.0.0.1:0', token_file: token}")
	in := func(name string) string { return filepath.Join(b.dir, name) }
	b.operator().expect(http.StatusUnauthorized, "GET /api/v1/backup")
	b.storeCommand("backup "+in("remote")+" --url "+b.operator().url).expect(1, "the token is missing")
	b.storeCommand("backup " + in("remote") + " --url " + b.operator().url + " --token-file " + in("token")).output()
	b.storeCommand("backup " + in("local")).output()
	b.storeCommand("backup "+b.storeFile()).expect(1, "is the store itself")
	b.stop()
	b.storeCommand("backup " + in("stopped")).output()
	for _, name := range []string{"remote", "local", "stopped"} {
		info, err := os.Stat(in(name))
		succeed(t, err)
		expectSame(t, "the mode", info.Mode(), 0o600)
		succeed(t, os.Rename(in(name), b.storeFile()))
		b.start()
		expectOnly(t, b.connect(reader), "first precious last")
		b.stop()
	}
}

func TestBackupTakesATokenOrAReadableStore(t *testing.T) {
	t.Parallel()
	b := brokerWithBacklog(t, adminOnLoopback)
	b.operator().expect(http.StatusForbidden, "GET /api/v1/backup")
	var folder unix.Stat_t
	succeed(t, unix.Stat(b.storeFolder(), &folder))
	answers := func(path string, mode int) bool {
		var conn *net.UnixConn
		eventually(t, "the socket is there", func() bool {
			conn, _ = net.DialUnix("unix", nil, &net.UnixAddr{Name: fmt.Sprintf("@priomq/backup/%d/%d", folder.Dev, folder.Ino)})
			return conn != nil
		})
		defer conn.Close()
		var proof []byte
		if path != "" {
			fd, err := unix.Open(path, mode|unix.O_CLOEXEC, 0)
			succeed(t, err)
			defer unix.Close(fd)
			proof = unix.UnixRights(fd)
		}
		succeed(t, conn.SetDeadline(time.Now().Add(mqtttest.Patience)))
		_, _, err := conn.WriteMsgUnix([]byte("\x00GET /api/v1/backup HTTP/1.0\r\n\r\n"), proof, nil)
		succeed(t, err)
		answer, _ := io.ReadAll(conn)
		return bytes.Contains(answer, []byte("precious"))
	}
	expectSame(t, "with the store open for reading", answers(b.storeFile(), unix.O_RDONLY), true)
	expectSame(t, "with nothing", answers("", 0), false)
	expectSame(t, "with its path alone", answers(b.storeFile(), unix.O_PATH), false)
	expectSame(t, "with another file", answers(filepath.Join(b.dir, "config.yaml"), unix.O_RDONLY), false)
}

func TestUnwritableDataFolderIsNamed(t *testing.T) {
	t.Parallel()
	b := newBroker(t, "")
	succeed(t, os.Mkdir(b.storeFolder(), 0o555))
	if os.Geteuid() == 0 { // who may write anywhere
		for _, path := range []string{filepath.Dir(binary), filepath.Dir(b.dir), b.dir, filepath.Join(b.dir, "config.yaml")} {
			succeed(t, os.Chmod(path, 0o755))
		}
		b.launch = func(cmd *exec.Cmd) error {
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, Pdeathsig: syscall.SIGKILL}
			return cmd.Start()
		}
	}
	b.start()
	var warning strings.Builder
	check := exec.CommandContext(t.Context(), binary, "check", "-c", "config.yaml")
	check.Dir, check.Stderr = b.dir, &warning
	succeed(t, b.launch(check))
	succeed(t, check.Wait())
	for _, text := range []string{b.log.String(), warning.String()} {
		if !strings.Contains(text, b.storeFolder()+": permission denied") || !strings.Contains(text, "chown -R") {
			t.Errorf("the folder, the cause or the fix is missing in %q", text)
		}
	}
}
