//go:build unix

package integration

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestPipelineExample(t *testing.T) {
	t.Parallel()
	needTool(t, "python3", "python3")
	needTool(t, "bash", "bash")
	ports := map[string]string{}
	script := regexp.MustCompile(`\b1(884|622)\d\b`).ReplaceAllStringFunc(docSample(t, "pipelines.md", "sh"), func(port string) string {
		if ports[port] == "" {
			_, ports[port], _ = strings.Cut(lastingAddress(t), ":")
		}
		return ports[port]
	})
	ctx, cancel := context.WithTimeout(t.Context(), 3*mqtttest.Patience)
	defer cancel()
	var stdout, stderr brokerLog
	cmd := exec.CommandContext(ctx, "bash", "-ec", "trap 'set +e; kill $(jobs -p); wait; tail -n 20 *.log >&2' EXIT\n"+script)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = t.TempDir(), &stdout, &stderr, time.Second
	if err := os.Symlink(binary, filepath.Join(cmd.Dir, "priomq")); err != nil {
		t.Fatal(err)
	}
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "PATH="+cmd.Dir+":"+os.Getenv("PATH"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Run(); err != nil || stdout.String() != docSample(t, "pipelines.md", "text") || crash.MatchString(stderr.String()) {
		t.Errorf("the example ended with %v, and printed\n%s\n%s", err, &stdout, &stderr)
	}
}
