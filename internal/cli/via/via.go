// Package via does a worker's jobs with a component that speaks MQTT itself,
// such as a Node-RED flow: a job is published to it, and its answer is the output.
package via

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"

	"github.com/priomq/priomq/client/worker"
	"github.com/priomq/priomq/internal/mqtt/condition"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/settings/units"
	"github.com/priomq/priomq/internal/transport/dial"
)

// retryPause is the time between offers of a job that the component could not be given.
const retryPause = 250 * time.Millisecond

// steers tells whether a property chose the worker. It must not also decide whether the component gets the job.
func steers(p worker.Property) bool {
	return slices.Contains([]string{"anycast", "where", "tier", "reserved-on"}, p.Key) || p.Key == "only" && condition.Meant(p.Value)
}

// Component is where a component takes jobs and answers them.
type Component struct {
	Topic string
	// Reply is for a component that ignores the Response Topic. If it is empty, each attempt has a topic of its own.
	Reply     string
	MaxOutput int64 // bytes
}

// Check returns the first mistake in the topics, as they stand beside w's.
func (c Component) Check(w worker.Worker) error {
	for _, name := range []string{c.Topic, c.responseTopic("worker", "job")} {
		switch {
		case !topic.ValidName(name) || strings.HasPrefix(name, "$"):
			return fmt.Errorf("cannot use %.80q for the component; give a topic without + and #, and with no $ in front", name)
		case topic.Matches(w.Topic, name):
			return fmt.Errorf("messages on %.80q would come back as jobs for ever; choose a topic outside %.80q", name, w.Topic)
		case name == w.Out:
			return fmt.Errorf("%.80q is both --out and the component's; choose another for one of them", name)
		}
	}
	if c.Reply == c.Topic {
		return errors.New("with --via and --via-reply the same, a job would be its own answer; choose two topics")
	}
	return nil
}

func (c Component) responseTopic(workerID, attemptID string) string {
	if c.Reply != "" {
		return c.Reply
	}
	return c.Topic + "/reply/" + workerID + "/" + attemptID
}

func (c Component) reportPrefix() string { return c.Topic + "/report/" }

// Run is w.Run with the component for a handler. w needs its Logger and Concurrency.
func (c Component) Run(ctx context.Context, w worker.Worker) error {
	w.Numbers = new(worker.Numbers)
	r := &relay{Component: c, worker: w, id: rand.Text()[:10], open: map[string]chan *paho.Publish{}}
	// The connection outlives ctx, to finish the jobs in hand.
	lifetime, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	if err := r.connect(ctx, lifetime); err != nil {
		return err
	}
	go r.stayConnected(lifetime)
	return w.Serve(ctx, r.handle)
}

func (r *relay) handle(ctx context.Context, job worker.Job) (worker.Result, error) {
	id, answers := r.begin()
	defer r.finish(id)
	for warned := false; ; {
		client := r.client.Load()
		taken, err := offer(client, r.request(id, job))
		if err != nil {
			return worker.Result{}, err
		}
		var again <-chan time.Time
		lost := client.Alive.Done() // and the answer with it
		if !taken {
			again, lost = time.After(retryPause), nil
			if !warned && client.Alive.Err() == nil {
				warned = true
				r.worker.Logger.Warn("the component is not subscribed, or has no room; keeping the job until it takes it", "topic", r.Topic)
			}
		}
		select {
		case answer := <-answers:
			return r.result(job, answer)
		case <-ctx.Done():
			return worker.Result{}, context.Cause(ctx)
		case <-again:
		case <-lost:
		}
	}
}

// offer tells whether a subscriber has the message. An error means that to try again is of no use.
func offer(client *dial.Client, message *paho.Publish) (taken bool, err error) {
	if client.Alive.Err() != nil {
		return false, nil
	}
	if !client.Fits(message) {
		return false, fmt.Errorf("with its Response Topic, the job does not fit the broker's largest packet of %d bytes", client.MaxPacket)
	}
	code, err := client.Publish(message, fmt.Sprintf("the job on %.80q", message.Topic))
	switch refused := errors.As(err, new(*dial.Refusal)); {
	case code == packets.PubackNotAuthorized:
		return false, fmt.Errorf("%w: %w", worker.ErrBroken, err)
	case refused && code != packets.PubackQuotaExceeded:
		return false, err
	}
	return err == nil && code != packets.PubackNoMatchingSubscribers, nil
}

func (r *relay) request(id string, job worker.Job) *paho.Publish {
	p := &paho.PublishProperties{ResponseTopic: r.responseTopic(r.id, id), CorrelationData: []byte(r.id + id), ContentType: job.ContentType}
	if r.worker.Timeout > 0 { // so that an offline component does not return to attempts that were given up
		p.MessageExpiry = new(uint32(r.worker.Timeout/time.Second) + 1)
	}
	for _, property := range job.Properties {
		if !steers(property) {
			p.User.Add(property.Key, property.Value)
		}
	}
	p.User.Add("job-topic", job.Topic)
	return &paho.Publish{Topic: r.Topic, QoS: 1, Payload: job.Payload, Properties: p}
}

// result ignores the properties that the answer only repeats, as Node-RED's do.
func (r *relay) result(job worker.Job, answer *paho.Publish) (worker.Result, error) {
	if int64(len(answer.Payload)) > r.MaxOutput {
		return worker.Result{}, fmt.Errorf("the answer is larger than the %s of --max-output", units.FormatSize(r.MaxOutput))
	}
	result := worker.Result{Payload: answer.Payload}
	for _, property := range answer.Properties.User {
		switch own := worker.Property(property); {
		case own.Key == "job-topic" || repeats(job, own):
		case own.Key == "error":
			return worker.Result{}, errors.New(cmp.Or(own.Value, "the component answered with an error"))
		case own == worker.Property{Key: "output", Value: "none"}:
			result.NoOutput = true
		default:
			result.Properties = append(result.Properties, own)
		}
	}
	return result, nil
}

// repeats also holds for any value of a key that the job has twice, as Node-RED joins those into one.
func repeats(job worker.Job, property worker.Property) bool {
	count := 0
	for _, p := range job.Properties {
		if p.Key == property.Key {
			count++
		}
	}
	return count > 1 || slices.Contains(job.Properties, property)
}
