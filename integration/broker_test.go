package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/lab/netlab"
)

// testDefaults keep brokers off fixed ports. Each holds unless the test's YAML has its key.
var testDefaults = map[string]string{
	"listeners": `["mqtt://127.0.0.1:0", "ws://127.0.0.1:0/mqtt"]`,
	"admin":     "{address: none}",
}

var crash = regexp.MustCompile(`DATA RACE|panic: |fatal error: `)

// broker is a priomq process. It is stopped when the test ends, and a race
// report, a panic or an unclean exit fails the test.
type broker struct {
	t      *testing.T
	dir    string // holds config.yaml, and outlives a restart
	launch func(*exec.Cmd) error

	// Of the current run.
	urls   []string
	log    *brokerLog
	cmd    *exec.Cmd
	exited chan struct{}
	waited bool // the test has seen how it ended
}

// startBroker runs priomq with a configuration, and returns once it is ready.
func startBroker(t *testing.T, yaml string) *broker {
	t.Helper()
	b := newBroker(t, yaml)
	b.start()
	return b
}

// newBroker prepares a broker, for a test that adds files to dir or sets launch before start.
func newBroker(t *testing.T, yaml string) *broker {
	t.Helper()
	if err := noteSources(); err != nil {
		t.Fatal(err)
	}
	b := &broker{t: t, dir: t.TempDir(), launch: (*exec.Cmd).Start}
	b.configure(yaml)
	return b
}

// configure replaces the configuration file.
func (b *broker) configure(yaml string) {
	b.t.Helper()
	for key, value := range testDefaults {
		if !strings.Contains("\n"+yaml, "\n"+key+":") {
			yaml += "\n" + key + ": " + value
		}
	}
	if err := os.WriteFile(filepath.Join(b.dir, "config.yaml"), []byte(yaml), 0o600); err != nil {
		b.t.Fatal(err)
	}
}

// start runs the process, also after an earlier one has ended. It gets new ports and a new log.
func (b *broker) start() {
	b.t.Helper()
	b.spawn()
	b.awaitReady()
}

func (b *broker) spawn() {
	b.t.Helper()
	cmd, log, exited := exec.Command(binary, "-c", "config.yaml"), new(brokerLog), make(chan struct{})
	cmd.Dir, cmd.Stdout, cmd.Stderr = b.dir, log, log
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	netlab.DieWithParent(cmd)
	if err := b.launch(cmd); err != nil {
		b.t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // wait reads the outcome from ProcessState
		close(exited)
	}()
	b.cmd, b.log, b.exited, b.waited, b.urls = cmd, log, exited, false, nil
	b.t.Cleanup(func() {
		if crash.MatchString(log.String()) {
			b.t.Error("the broker raced or panicked")
		}
		if b.t.Failed() {
			b.t.Logf("the broker's log:\n%s", log)
		}
	})
	b.t.Cleanup(b.stop)
}

func (b *broker) awaitReady() {
	b.t.Helper()
	urls, _ := b.awaitLog(fields{"message": "priomq is ready"})["connect"].([]any)
	for _, url := range urls {
		b.urls = append(b.urls, url.(string))
	}
}

// url returns the first listener's URL that has a scheme.
func (b *broker) url(scheme string) string {
	b.t.Helper()
	for _, url := range b.urls {
		if strings.HasPrefix(url, scheme+"://") {
			return url
		}
	}
	b.t.Fatalf("no %s listener among %v", scheme, b.urls)
	return ""
}

// connect returns a raw client on TCP.
func (b *broker) connect(options mqtttest.Options) *mqtttest.Client {
	b.t.Helper()
	return mqtttest.Connect(b.t, b.url("mqtt"), options)
}

func (b *broker) signal(signal os.Signal) {
	b.t.Helper()
	if err := b.cmd.Process.Signal(signal); err != nil {
		b.t.Errorf("send %v: %v", signal, err)
	}
}

// wait returns the exit code, which is -1 if a signal ended the process.
func (b *broker) wait() int {
	b.t.Helper()
	b.waited = true
	select {
	case <-b.exited:
	case <-time.After(mqtttest.Patience):
		_ = b.cmd.Process.Kill()
		b.t.Fatal("the broker did not exit")
	}
	return b.cmd.ProcessState.ExitCode()
}

// kill ends the process as kill -9 does.
func (b *broker) kill() {
	b.t.Helper()
	b.signal(os.Kill)
	b.wait()
}

// stop ends the process cleanly, if the test has not ended it.
func (b *broker) stop() {
	b.t.Helper()
	if b.waited {
		return
	}
	if b.cmd.Process.Signal(os.Interrupt) != nil {
		b.kill() // Windows has no interrupt to send; this reports a process that is already gone
	} else if code := b.wait(); code != 0 {
		b.t.Errorf("the broker exited with %d", code)
	}
}
