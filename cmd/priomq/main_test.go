package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "c.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCommandLines(t *testing.T) {
	holder, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	portInUse := writeConfig(t, "listeners:\n- mqtt://"+holder.Addr().String())
	misspelt := writeConfig(t, "\nlimit: {}")

	tests := []struct {
		args []string
		code int
		want string // on standard output after success, else on standard error
	}{
		{[]string{"--version"}, 0, "priomq "},
		{[]string{"--help"}, 0, "-c, --config FILE"},
		{[]string{"check"}, 0, "- url: mqtt://127.0.0.1:1883\n"},
		{[]string{"check", "-c", portInUse}, 0, holder.Addr().String()},
		{[]string{"-c", portInUse, "check"}, 0, holder.Addr().String()},
		{[]string{"check", "--config", misspelt}, 1, `c.yaml:2: unknown key "limit"; did you mean "limits"?`},
		{[]string{"-c", misspelt}, 1, "c.yaml:2: unknown key"},
		{[]string{"-c", portInUse}, 1, "c.yaml:2: listeners[0].url: cannot listen on"},
		{[]string{"-c", "missing.yaml"}, 1, "priomq: missing.yaml: cannot read the file"},
		{[]string{"-c", ""}, 2, "--config is empty"},
		{[]string{"chek"}, 2, `did you mean "check"?`},
		{[]string{"config.yaml"}, 2, "a config file goes after -c"},
		{[]string{"1884"}, 2, "a port goes after -p"},
		{[]string{"explain", "plant/alarm"}, 2, "a topic goes after -t"},
		{[]string{"explain", "-t", "a", "--level", "high"}, 0, "the label priority=high"},
		{[]string{"explain", "-t", "a", "-i", "$priomq/x"}, 0, "denied: client ids that begin with $priomq/"},
		{[]string{"send", "--priority", "high"}, 2, `write "priomq send -t TOPIC -m TEXT"`},
		{[]string{"retained", "tree", "-t", "plant/+/state"}, 2, "a tree starts at one topic"},
		{[]string{"retained", "tree", "-t", "plant#"}, 2, "a tree starts at one topic"},
		{[]string{"check", "--port"}, 2, "Run 'priomq check --help' for usage."},
		{[]string{"-p", "70000"}, 2, "give a whole number from 0 to 65535"},
		{[]string{"-p", "1", "-c", writeConfig(t, "listeners: [ws://127.0.0.1:0]")}, 2, "no mqtt:// listener"},
		{[]string{"explain"}, 2, "give the message's topic with -t"},
		{[]string{"man"}, 0, ".SS priomq store backup"},
		{[]string{"version"}, 2, "did you mean --version?"},
		{[]string{"completion", "bash"}, 0, "complete -o default"},
		{[]string{"completion", "bsh"}, 2, "name a shell"},
		{[]string{"pub", "-q", "x"}, 2, `--qos is "x"; give a whole number`},
		{[]string{"bench", "throughput", "-d", "5"}, 2, `--duration is "5"; give a time such as`},
		{[]string{"pub", "-m", "a", "-m", "b"}, 2, "takes only one value"},
		{[]string{"work", "-t", "a", "-t", "b"}, 2, "takes only one value"},
		{[]string{"sub", "--priority", "high"}, 2, "takes no value"},
		{[]string{"sub", "-ta", "-V", "311"}, 2, "speaks only MQTT 5"},
		{[]string{"sub", "-ta", "-V", "mqttv5", "--priority-key="}, 2, "--priority-key is empty"},
		{[]string{"sub", "-ta", "-u", strings.Repeat("x", 65536)}, 2, "the user name has 65536 bytes"},
		{[]string{"status", "--cafile", "ca.crt"}, 2, "http:// is not encrypted"},
	}
	for _, test := range tests {
		var stdout, stderr strings.Builder
		code := run(t.Context(), test.args, &stdout, &stderr)
		output := stdout.String()
		if code != 0 {
			output = stderr.String()
		}
		if code != test.code || !strings.Contains(output, test.want) {
			t.Errorf("%.80q exited with %d and %q, want %d and %q", test.args, code, output, test.code, test.want)
		}
	}
}

func TestBrokerServesUntilStopped(t *testing.T) {
	config := writeConfig(t, "listeners: [mqtt://127.0.0.1:0]\nadmin: {address: none}")
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	log, stderr := io.Pipe()
	exited := make(chan int, 1)
	go func() {
		defer stderr.Close()
		exited <- run(ctx, []string{"-c", config}, io.Discard, stderr)
	}()

	for lines := bufio.NewScanner(log); lines.Scan(); {
		t.Log(lines.Text())
		if strings.Contains(lines.Text(), "mqtt://127.0.0.1:") {
			stop()
		}
	}
	if code := <-exited; code != 0 || ctx.Err() == nil {
		t.Errorf("exit code %d, stopped by us: %v", code, ctx.Err() != nil)
	}
}
