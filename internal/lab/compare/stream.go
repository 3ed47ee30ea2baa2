package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"

	"github.com/priomq/priomq/internal/transport/dial"
)

// Both programs answer with the job's bytes. The first imports nothing, and -S leaves out site, so its start is the cheapest that Python has.
const (
	echoOnce   = "import sys; sys.stdout.buffer.write(sys.stdin.buffer.read())"
	echoStream = `import base64, json, sys
for line in sys.stdin:
    job = json.loads(line)
    data = base64.b64decode(job["payload"])
    print(json.dumps({"id": job["id"], "payload": base64.b64encode(data).decode()}), flush=True)`
)

// jobSize is the bytes of a job's payload, and of its answer's.
type jobSize int

func (size jobSize) String() string { return fmt.Sprintf("%dB", int(size)) }

type jobCost struct{ started, streamed time.Duration }

func runStream(ctx context.Context, o options) error {
	trials, err := runTrials(ctx, o.onlyPriomq(), 1, []jobSize{100, 10_000, 100_000}, measureStream)
	report := newTable("A Python program under priomq work: the mean time in ms from a job's PUBLISH to its answer",
		"case", "started for each job", "--stream", "cheaper by")
	for _, t := range trials {
		r := t.result
		report.add(t.of.String(), share(r.started.Seconds()*1000), share(r.streamed.Seconds()*1000), times(ratio(r.started, r.streamed)))
	}
	return o.publish("stream", report, err)
}

func measureStream(ctx context.Context, o options, size jobSize, broker string) (cost jobCost, err error) {
	// python3 may be a version manager's script, which is slow to start.
	interpreter, err := exec.CommandContext(ctx, "python3", "-c", "import sys; print(sys.executable, end='')").Output()
	if err != nil {
		return cost, fmt.Errorf("find Python: %w", err)
	}
	err = withLocalBroker(ctx, o, broker, inMemory, func(ctx context.Context, p *process) (err error) {
		url := plain.url(address(loopback, p.at.ports[plain]))
		if cost.started, err = timeJobs(ctx, o, url, size, "once", "--", string(interpreter), "-S", "-c", echoOnce); err == nil {
			cost.streamed, err = timeJobs(ctx, o, url, size, "stream", "--stream", "--", string(interpreter), "-S", "-c", echoStream)
		}
		return err
	})
	return cost, err
}

// timeJobs starts a worker on a topic, and gives it one job after another.
func timeJobs(ctx context.Context, o options, url string, size jobSize, topic string, args ...string) (each time.Duration, err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	worker := exec.CommandContext(ctx, o.priomq, append([]string{"work", "--url", url, "--group", "g", "--topic", topic}, args...)...)
	var log bytes.Buffer
	worker.Stderr, worker.WaitDelay = &log, time.Second
	if err := startHere(worker); err != nil {
		return 0, err
	}
	defer func() {
		stop()
		_ = worker.Wait() // killed
		if err != nil {
			err = fmt.Errorf("%w; the worker's log:\n%.1000s", err, &log)
		}
	}()
	ask, err := newRequester(ctx, url, topic, size)
	if err != nil {
		return 0, err
	}
	for began := time.Now(); time.Since(began) < startTimeout; time.Sleep(20 * time.Millisecond) {
		if err = ask(); !errors.Is(err, errNoWorker) {
			break
		}
	}
	began, jobs := time.Now(), 0
	for ; err == nil && time.Since(began) < o.durationOr(2*time.Second); jobs++ {
		err = ask()
	}
	return time.Since(began) / time.Duration(max(jobs, 1)), err
}

var errNoWorker = errors.New("the worker has not joined its group")

// newRequester returns a function that publishes a job, and waits for its echo.
func newRequester(ctx context.Context, url, topic string, size jobSize) (ask func() error, err error) {
	broker, err := dial.Parse(url)
	if err != nil {
		return nil, err
	}
	answers := make(chan *paho.Publish, 1)
	client := &dial.Client{Receive: func(answer *paho.Publish) { answers <- answer }}
	if err := client.Connect(ctx, ctx, broker, nil, dial.ConnectPacket(topic, "", "", 0, 0)); err != nil {
		return nil, err
	}
	context.AfterFunc(client.Alive, client.Close)
	job := &paho.Publish{Topic: topic, QoS: 1, Payload: make([]byte, size), Properties: &paho.PublishProperties{ResponseTopic: topic + "/answers"}}
	_, _ = rand.Read(job.Payload) // never fails
	return func() error {
		if code, err := client.Publish(job, "the job"); err != nil {
			return err
		} else if code == packets.PubackNoMatchingSubscribers {
			return errNoWorker
		}
		select {
		case answer := <-answers:
			if !bytes.Equal(answer.Payload, job.Payload) {
				return fmt.Errorf("the answer is not the job's payload, and has the properties %v", answer.Properties.User)
			}
			return nil
		case <-client.Alive.Done():
			return context.Cause(client.Alive)
		}
	}, client.Subscribe(ctx, 1, job.Properties.ResponseTopic)
}
