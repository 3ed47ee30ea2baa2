//go:build unix

package integration

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/lab/netlab"
)

// gatedScript marks a job as begun, and finishes it once a file has the payload's name.
const gatedScript = `job=$(cat); touch "$job.begun"
for i in $(seq 1500); do [ -e "$job" ] && break; sleep 0.02; done; printf %s "$job"`

// workshop is a broker, and a requester that hears the topic "answers".
type workshop struct {
	*broker
	requester *mqtttest.Client
}

func newWorkshop(t *testing.T, yaml string) workshop {
	t.Helper()
	t.Parallel()
	w := workshop{broker: startBroker(t, yaml)}
	w.requester = w.connect(options{})
	w.requester.Subscribe("answers", 1)
	return w
}

// hire starts priomq work in the broker's folder, and returns once it is in the
// group. The group is g, and the topic jobs unless the flags name one.
func (w workshop) hire(flags string, program ...string) *command {
	w.t.Helper()
	ctx, cancel := context.WithTimeout(w.t.Context(), 2*mqtttest.Patience)
	if !strings.Contains(flags, "--topic") {
		flags += " --topic jobs"
	}
	args := strings.Fields("work --group g --url " + w.url("mqtt") + " " + flags + " --")
	c := &command{t: w.t, cmd: exec.CommandContext(ctx, binary, append(args, program...)...)}
	c.cmd.Dir, c.cmd.Stdout, c.cmd.Stderr, c.cmd.WaitDelay = w.dir, &c.stdout, &c.stderr, time.Second
	c.cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "PRIOMQ_PROPERTY_STALE=inherited")
	netlab.DieWithParent(c.cmd)
	if err := c.cmd.Start(); err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() {
		cancel()
		_ = c.cmd.Wait() // killed, unless the test has seen it end
		if w.t.Failed() || crash.MatchString(c.stderr.String()) {
			w.t.Errorf("the worker's log:\n%s", &c.stderr)
		}
	})
	w.awaitWorker(c, "joined the group", 1)
	return c
}

func (w workshop) awaitWorker(c *command, text string, times int) {
	w.t.Helper()
	eventually(w.t, "the worker logs "+text, func() bool { return strings.Count(c.stderr.String(), text) >= times })
}

func (w workshop) ask(payload string, user ...string) {
	w.t.Helper()
	properties := packets.Properties{ResponseTopic: "answers", CorrelationData: []byte{0, 0xfe}}
	for pair := range slices.Chunk(user, 2) {
		properties.User = append(properties.User, packets.UserProperty{Key: pair[0], Val: pair[1]})
	}
	w.requester.Send(mqtttest.Packet{
		FixedHeader: packets.FixedHeader{Type: packets.Publish, Qos: 1},
		PacketID:    1, TopicName: "jobs", Payload: []byte(payload), Properties: properties,
	})
	if code := w.requester.Expect(packets.Puback).ReasonCode; code != 0 {
		w.t.Fatalf("the job got %#x", code)
	}
}

func (w workshop) expectAnswer(payload string, user ...string) {
	w.t.Helper()
	pk := w.requester.Expect(packets.Publish)
	w.requester.Ack(mqtttest.Message{QoS: 1, ID: pk.PacketID})
	var got []string
	for _, property := range pk.Properties.User {
		got = append(got, property.Key, property.Val)
	}
	if string(pk.Payload) != payload || !slices.Equal(got, user) || string(pk.Properties.CorrelationData) != "\x00\xfe" {
		w.t.Fatalf("the answer is %.500q with %q and Correlation Data %x\nwant %.500q with %q", pk.Payload, got, pk.Properties.CorrelationData, payload, user)
	}
}

func (w workshop) write(name, text string) {
	w.t.Helper()
	if err := os.WriteFile(filepath.Join(w.dir, name), []byte(text), 0o600); err != nil {
		w.t.Fatal(err)
	}
}

func (w workshop) awaitBegun(job string) {
	w.t.Helper()
	eventually(w.t, job+" has begun", func() bool {
		_, err := os.Stat(filepath.Join(w.dir, job+".begun"))
		return err == nil
	})
}

func TestWorkersFormAPipeline(t *testing.T) {
	w := newWorkshop(t, "")
	w.hire("--out second --out-property stage=2 --url "+w.url("ws"), "tr", "a-z", "A-Z")
	w.hire("--topic second", "sh", "-c", `cat; env | grep ^PRIOMQ_PROPERTY_ | sort`)
	w.ask("frame ", "priority", "high", "camera", "7", "anycast", "random", "stage", "1")
	w.expectAnswer("FRAME PRIOMQ_PROPERTY_CAMERA=7\nPRIOMQ_PROPERTY_PRIORITY=high\nPRIOMQ_PROPERTY_STAGE=2\n", "priority", "high")
}

func TestJobOfAKilledWorkerGoesToAnother(t *testing.T) {
	w := newWorkshop(t, "")
	first := w.hire("", "sh", "-c", gatedScript)
	w.ask("job")
	w.awaitBegun("job")
	w.hire("", "printf", "second")
	if err := first.cmd.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	w.expectAnswer("second")
}

func TestSlowJobHoldsBackNoOther(t *testing.T) {
	w := newWorkshop(t, "")
	w.hire("--concurrency 2", "sh", "-c", gatedScript)
	w.write("quick", "")
	w.ask("slow")
	w.awaitBegun("slow")
	for range 3 {
		w.ask("quick")
		w.expectAnswer("quick")
	}
	w.write("slow", "")
	w.expectAnswer("slow")
}

func TestFailingJobIsAnsweredWithAnError(t *testing.T) {
	w := newWorkshop(t, "limits: {max_packet: 4KiB}")
	w.hire("--attempts 2 --max-output 8KiB", "sh")
	for script, want := range map[string]string{
		`echo part; exit 1$PRIOMQ_ATTEMPT`: "exit status 12",
		`kill -9 $$`:                       "signal: killed",
		`yes`:                              "the output is larger than the 8KiB of --max-output",
		`head -c 4090 /dev/zero`:           "the output of 4090 bytes does not fit the broker's largest packet of 4096",
	} {
		w.ask(script, "priority", "high")
		w.expectAnswer("", "priority", "high", "error", want)
	}
	w.ask(`[ $PRIOMQ_ATTEMPT = 2 ] && printf lucky`)
	w.expectAnswer("lucky")
}

func TestWorkTimeoutKillsTheProcessGroup(t *testing.T) {
	w := newWorkshop(t, "")
	fifo := filepath.Join(w.dir, "held")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	// The pipe reads to its end only when the grandchild, which holds it, is gone.
	released := make(chan error, 1)
	go func() {
		held, err := os.Open(fifo)
		if err == nil {
			_, err = io.ReadAll(held)
			held.Close()
		}
		released <- err
	}()
	w.hire("--attempts 1 --timeout 2", "sh", "-c", "sleep 100 >held & wait")
	w.ask("")
	w.expectAnswer("", "error", "timed out after 2s")
	select {
	case err := <-released:
		if err != nil {
			t.Error(err)
		}
	case <-time.After(mqtttest.Patience):
		t.Error("the command's child lives on")
	}
}

func TestSIGTERMFinishesTheJobInHand(t *testing.T) {
	w := newWorkshop(t, "")
	first := w.hire("--concurrency 2", "sh", "-c", gatedScript)
	w.ask("job")
	w.awaitBegun("job")
	w.hire("", "sed", "s/^/second:/")
	if err := first.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	w.awaitWorker(first, "left the group", 1)
	w.ask("during\n")
	w.expectAnswer("second:during\n")
	w.write("job", "")
	w.expectAnswer("job")
	first.expect(0, "")
	w.ask("after\n") // an unacknowledged job would come before this one
	w.expectAnswer("second:after\n")
}

func TestWorkerWithoutItsCommandLeavesTheGroup(t *testing.T) {
	w := newWorkshop(t, "")
	link := filepath.Join(w.dir, "sh")
	if err := os.Symlink("/bin/sh", link); err != nil {
		t.Fatal(err)
	}
	first := w.hire("", link, "-c", gatedScript+"; exit 1")
	w.ask("job")
	w.awaitBegun("job")
	w.hire("", "printf", "second")
	if err := os.Remove(link); err != nil {
		t.Fatal(err)
	}
	w.write("job", "")
	first.expect(1, "the worker cannot go on")
	w.expectAnswer("second")
}

func TestMessagesStayDataToACommand(t *testing.T) {
	w := newWorkshop(t, "")
	w.hire("--attempts 1", "sh", "-c", `cat; echo "$PATH,$PRIOMQ_TOPIC,$PRIOMQ_CORRELATION_DATA"; env | grep -e ^PRIOMQ_PROP -e =./none | LC_ALL=C sort`)
	const text = "$(echo run); `echo run` '\""
	w.ask(text+"\x00\xff", "PATH", "./none", "LD_PRELOAD", "./none", "a=b", text, "A B", "second")
	w.expectAnswer(text + "\x00\xff" + os.Getenv("PATH") + ",jobs,00fe\n" +
		"PRIOMQ_PROPERTY_A_B=" + text + "\nPRIOMQ_PROPERTY_LD_PRELOAD=./none\nPRIOMQ_PROPERTY_PATH=./none\n")
	w.ask("", "a", strings.Repeat("x", 40_000), "b", strings.Repeat("x", 40_000))
	w.expectAnswer("", "error", "the topic and properties need more than the 64KiB allowed in the environment; put large data in the payload")
}

// restartUnder kills the broker and starts it again, and returns once the worker is back.
func (w *workshop) restartUnder(worker *command) {
	w.t.Helper()
	w.configure(fmt.Sprintf("listeners: [%q]", w.url("mqtt")))
	w.kill()
	w.start()
	w.awaitWorker(worker, "joined the group", 2)
	w.requester = w.connect(options{})
	w.requester.Subscribe("answers", 1)
}

func TestWorkerReconnects(t *testing.T) {
	w := newWorkshop(t, "")
	w.restartUnder(w.hire("", "cat"))
	w.ask("again")
	w.expectAnswer("again")
}

func TestWorkerLogsEachTimeOnce(t *testing.T) {
	line, _, _ := strings.Cut(newWorkshop(t, "").hire("", "cat").stderr.String(), "\n")
	if strings.Count(line, `"time":`) != 1 {
		t.Errorf("the line is %s; want one time in it", line)
	}
}

func TestWorkerYieldsItsClientID(t *testing.T) {
	w := newWorkshop(t, "")
	first := w.hire("-i twin", "cat")
	w.hire("-i twin", "cat")
	first.expect(1, "(0x8E)")
}

func TestWorkExplainsMistakes(t *testing.T) {
	t.Parallel()
	at := "work --url " + startBroker(t, "").url("mqtt") + " "
	for line, want := range map[string]string{
		"-t a cat":                           "the group is missing",
		"-g g cat":                           "the topic is missing",
		"-g g -t a":                          "the command is missing",
		"-g g/h -t a cat":                    "not a group's name",
		"-g g -t a/#/b cat":                  "not a topic filter",
		"-g g -t a/# --out a/b cat":          "would come back as a job",
		"-g g -t a --out b/+ cat":            "without the wildcards",
		"-g g -t a --out-property k=v cat":   "but no topic",
		"-g g -t a --out b --out-property k": "write it like tier=cloud",
		"-g g -t a --concurrency 0 cat":      "give 1 or more",
		"-g g -t a --concurrency 65536 cat":  "give 1 to 65535",
		"-g g -t a --timeout soon cat":       "write it like 500ms",
		"-g g -t a --max-output plenty cat":  "--max-output",
		"-g g -t a --via b cat":              "takes the place of a command",
		"-g g -t a/# --via a/b":              "would come back as jobs",
		"-g g -t a --via b/+":                "without + and #",
		"-g g -t a --via b --out b":          "is both --out and",
		"-g g -t a --via b --via-reply b":    "its own answer",
		"-g g -t a --via-reply b cat":        "needs --via",
	} {
		startCommand(t, at+line, "").expect(2, want)
	}
	startCommand(t, at+"-g g -t a ./absent", "").expect(1, "absent")
}
