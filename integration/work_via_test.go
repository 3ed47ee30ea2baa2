//go:build unix

package integration

import (
	"slices"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// flow stands for a component that takes jobs on the topic "flow".
type flow struct {
	*mqtttest.Client
	t *testing.T
}

func (w workshop) newFlow() flow {
	f := flow{w.connect(options{}), w.t}
	f.Subscribe("flow", 0)
	return f
}

func (f flow) expectJob(payload string) packets.Properties {
	f.t.Helper()
	job := f.Expect(packets.Publish)
	if string(job.Payload) != payload {
		f.t.Fatalf("the component got %q, want %q", job.Payload, payload)
	}
	return job.Properties
}

// answer repeats the job's User Properties, as Node-RED does.
func (f flow) answer(job packets.Properties, payload string, user ...string) {
	properties := packets.Properties{CorrelationData: job.CorrelationData, User: job.User}
	for pair := range slices.Chunk(user, 2) {
		properties.User = append(properties.User, packets.UserProperty{Key: pair[0], Val: pair[1]})
	}
	f.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Publish), TopicName: job.ResponseTopic, Payload: []byte(payload), Properties: properties})
}

func TestViaHoldsTheBacklogBack(t *testing.T) {
	w := newWorkshop(t, "")
	f := w.newFlow()
	w.hire("--via flow --concurrency 2")
	w.ask("1", "where", "free>0", "only", "gpu>0", "only", "cars")
	first := f.expectJob("1")
	if want := []packets.UserProperty{{Key: "only", Val: "cars"}, {Key: "job-topic", Val: "jobs"}}; !slices.Equal(first.User, want) {
		t.Errorf("the job has %v, want %v", first.User, want)
	}
	w.ask("2", "zone", "a", "zone", "b")
	second := f.expectJob("2")
	w.ask("3")
	w.ask("alarm", "priority", "high")
	f.answer(second, "two", "found", "car", "zone", `["a","b"]`)
	w.expectAnswer("two", "found", "car")
	f.answer(f.expectJob("alarm"), "ALARM")
	w.expectAnswer("ALARM", "priority", "high")
	f.answer(f.expectJob("3"), "", "output", "none")
	f.Publish(message{Topic: "flow/report/fps", Payload: "25"})
	f.answer(first, "one")
	w.expectAnswer("one")
	w.ask("4", "where", "fps=25")
	f.expectJob("4")
}

func TestViaTriesAgain(t *testing.T) {
	w := newWorkshop(t, "")
	worker := w.hire("--via flow --timeout 3")
	w.ask("job")
	w.awaitWorker(worker, "the component is not subscribed", 1)
	f := w.newFlow()
	unanswered := f.expectJob("job")
	second := f.expectJob("job")
	f.answer(unanswered, "late")
	f.answer(second, "", "error", "once")
	f.answer(f.expectJob("job"), "", "error", "twice")
	w.expectAnswer("", "error", "twice")
	w.awaitWorker(worker, "timed out after 3s", 1)
}

func TestViaWithAFixedReplyTopic(t *testing.T) {
	w := newWorkshop(t, "")
	worker := w.hire("--via flow --via-reply done")
	w.restartUnder(worker)
	f := w.newFlow()
	w.ask("job")
	f.expectJob("job")
	f.answer(packets.Properties{ResponseTopic: "done", CorrelationData: []byte("another's")}, "wrong")
	f.Publish(message{Topic: "done", Payload: "right"})
	w.expectAnswer("right")
}
