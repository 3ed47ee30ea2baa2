//go:build unix

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"
)

// streamPrelude lets a script loop over jobs(), and answer(job, text).
const streamPrelude = `import base64, json, os, sys, time
def jobs():
    for line in sys.stdin:
        job = json.loads(line)
        job["text"] = base64.b64decode(job["payload"]).decode()
        yield job
def answer(job, text, **more):
    print(json.dumps({"id": job["id"], "payload": base64.b64encode(text.encode()).decode(), **more}))
def touch(name):
    open(name, "w").close()
def wait_for(name):
    for _ in range(3000):
        if os.path.exists(name): return
        time.sleep(0.01)
`

func (w workshop) hireStream(flags, script string) *command {
	w.t.Helper()
	needTool(w.t, "python3", "python3")
	return w.hire("--stream "+flags, "python3", "-c", streamPrelude+script)
}

func TestStreamKeepsItsState(t *testing.T) {
	w := newWorkshop(t, "")
	worker := w.hireStream("--attempts 2 --max-output 1KiB", `
for count, job in enumerate(jobs(), 1):
    if job["text"] == "quiet": print(json.dumps({"id": int(job["id"])}), end="\n\n")
    elif job["text"] == "bad": print(json.dumps({"id": job["id"], "error": "attempt %d" % job["attempt"]}))
    elif job["text"] == "large": answer(job, "x" * 1025)
    else: answer(job, "%d %s %s %s" % (count, job["topic"], job["priority"], job["properties"]), properties={"seen": job["text"]})
touch("closed")`)
	w.ask("é", "priority", "high", "camera", "7", "camera", "8")
	w.expectAnswer("1 jobs high {'camera': '7', 'priority': 'high'}", "priority", "high", "seen", "é")
	w.ask("quiet")
	w.ask("bad")
	w.expectAnswer("", "error", "attempt 2")
	w.ask("large")
	w.expectAnswer("", "error", "the output is larger than the 1KiB of --max-output")
	w.ask("")
	w.expectAnswer("7 jobs  {}", "seen", "")
	if err := worker.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	worker.expect(0, "")
	if _, err := os.Stat(filepath.Join(w.dir, "closed")); err != nil {
		t.Error("the command did not see the end of its input:", err)
	}
}

func TestStreamIsRestartedAndKeepsItsJob(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, flags, fault, log string }{
		{"dies", "", "sys.exit(3)", "the command ended: exit status 3"},
		{"hangs", "--timeout 3", "time.sleep(100)", "timed out after 3s"},
		{"prints text", "", `print("loading")`, `the command printed \"loading\"`},
		{"prints no base64", "", `print(json.dumps({"id": job["id"], "payload": "?"}))`, "illegal base64"},
		{"answers another id", "", `print('{"id": "99"}')`, "the id 99, which no open job has"},
		{"prints no newline", "--max-output 1KiB", `sys.stdout.write("x" * 1000000)`, "--max-output"},
		{"closes its output", "", "os.close(1)", "the command closed its output"},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorkshop(t, "")
			worker := w.hireStream(c.flags, fmt.Sprintf(`
for job in jobs():
    if job["attempt"] == 1: %s
    else: answer(job, job["text"])`, c.fault))
			w.ask("job")
			w.expectAnswer("job")
			w.awaitWorker(worker, "restarting the command", 1)
			w.awaitWorker(worker, c.log, 1)
		})
	}
}

func TestJobThatKillsAStreamTakesNoOtherAlong(t *testing.T) {
	w := newWorkshop(t, "")
	w.hireStream("--concurrency 2 --attempts 1", `
for job in jobs():
    if not os.path.exists("first.begun"):
        touch("first.begun")
        sys.stdin.readline()
        sys.exit(1)
    if job["text"] == "poison": sys.exit(2)
    answer(job, job["text"])`)
	w.ask("good")
	w.awaitBegun("first")
	w.ask("poison")
	w.expectAnswer("good")
	w.expectAnswer("", "error", "the command ended: exit status 2")
}

func TestAlarmOvertakesTheBacklogOfAStream(t *testing.T) {
	w := newWorkshop(t, "")
	w.hireStream("", `
for job in jobs():
    touch(job["text"] + ".begun")
    wait_for("go")
    answer(job, job["text"])`)
	w.ask("1")
	w.awaitBegun("1")
	w.ask("2")
	w.ask("alarm", "priority", "high")
	w.write("go", "")
	w.expectAnswer("1")
	w.expectAnswer("alarm", "priority", "high")
	w.expectAnswer("2")
}

func TestStreamReportsItsNumbers(t *testing.T) {
	w := newWorkshop(t, "")
	worker := w.hireStream("", `
for job in jobs():
    print(json.dumps({"report": {"fps": json.loads(job["text"]), "free": 9}}))
    answer(job, "")`)
	w.ask("25")
	w.expectAnswer("")
	w.ask("null", "where", "fps>24")
	w.expectAnswer("")
	if code := w.requester.Publish(message{Topic: "jobs", QoS: 1, User: []string{"where", "fps>24"}}); code != packets.CodeNoMatchingSubscribers.Code {
		t.Errorf("a job for a withdrawn number got %#x", code)
	}
	w.awaitWorker(worker, "free is built in", 1)
}

func TestStreamThatCannotStartLeavesItsJob(t *testing.T) {
	w := newWorkshop(t, "")
	first := w.hire("--stream --attempts 1", "sh", "-c", "for i in $(seq 1500); do [ -e go ] && exit 4; sleep 0.02; done")
	w.ask("job")
	w.hire("", "printf", "second")
	w.write("go", "")
	first.expect(1, "6 starts in a row failed before the command read a job; at the last, the command ended: exit status 4")
	w.expectAnswer("second")
}

func TestStreamOutlivesTheConnection(t *testing.T) {
	w := newWorkshop(t, "")
	worker := w.hireStream("", `
for count, job in enumerate(jobs(), 1):
    touch(job["text"] + ".begun")
    wait_for("go")
    answer(job, "%d %s" % (count, job["text"]))`)
	w.ask("before")
	w.awaitBegun("before")
	w.restartUnder(worker)
	w.ask("after")
	w.write("go", "")
	w.expectAnswer("2 after")
	if strings.Contains(worker.stderr.String(), "restarting") {
		t.Error("the command was restarted")
	}
}
