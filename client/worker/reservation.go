package worker

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/eclipse/paho.golang/paho"
)

const (
	// reservedOn is given once for the topic of each stage that a key holds so far.
	reservedOn = "reserved-on"
	// releaseOnly marks a release that is no job. It frees the whole path from there on, or one stage.
	releaseOnly         = "release-only"
	wholePath, oneStage = "path", "stage"

	// mostStages bounds the releases that one job can cause.
	mostStages = 16
)

// reservationKey returns the key that a job reserves or releases, as the broker reads it.
func reservationKey(job *paho.Publish) (key string, releases bool) {
	if key = strings.TrimSpace(job.Properties.User.Get("release")); key != "" {
		return key, true
	}
	return strings.TrimSpace(job.Properties.User.Get("reserve")), false
}

// releaseScope returns wholePath or oneStage for a release that is no job, and else "".
func releaseScope(job *paho.Publish) string {
	scope := job.Properties.User.Get(releaseOnly)
	if _, releases := reservationKey(job); releases && (scope == wholePath || scope == oneStage) {
		return scope
	}
	return ""
}

// heldStages returns the topics on which a job's key holds workers, up to this one.
func heldStages(job *paho.Publish) (topics []string) {
	for _, topic := range job.Properties.User.GetAll(reservedOn) {
		if len(topics) < mostStages-1 && canAnswer(topic) && topic != job.Topic && !slices.Contains(topics, topic) {
			topics = append(topics, topic)
		}
	}
	return append(topics, job.Topic)
}

// carried returns the properties that extend a job's reservation to the next stage, or end it there.
func carried(job *paho.Publish) (properties []Property) {
	for _, p := range job.Properties.User {
		if p.Key == "reserve" || p.Key == "release" {
			properties = append(properties, Property(p))
		}
	}
	if key, releases := reservationKey(job); key != "" && !releases {
		for _, topic := range heldStages(job) {
			properties = append(properties, Property{reservedOn, topic})
		}
	}
	return properties
}

// release frees the workers that a job's key holds on a topic, and gives them nothing to do.
func (m *member) release(job *paho.Publish, topic, scope string) {
	key, _ := reservationKey(job)
	message := &paho.Publish{Topic: topic, QoS: 1, Properties: &paho.PublishProperties{User: m.label(job)}}
	// No ordinary subscriber meets the condition, so only the groups get the message.
	message.Properties.User.Add("release", key).Add(releaseOnly, scope).Add("only", "queue<0")
	if _, err := m.send(message); err != nil && m.Alive.Err() == nil {
		m.Logger.Error("could not release a stage; it stays reserved until the reservation lapses", "topic", topic, "error", err.Error())
	}
}

// passRelease frees the later stages after a job that releases its key and has sent them no output.
func (m *member) passRelease(job *paho.Publish) {
	if _, releases := reservationKey(job); releases && m.CarryReservation && releaseScope(job) != oneStage {
		m.release(job, m.Out, wholePath)
	}
}

// untaken explains output that nobody took. If it was to extend a path, the path is freed
// first, so that a source that hears of the error finds those workers free.
func (m *member) untaken(job *paho.Publish) error {
	key, releases := reservationKey(job)
	if !m.CarryReservation || key == "" || releases {
		return fmt.Errorf("no subscriber takes the output on %.80q", m.Out)
	}
	for _, topic := range heldStages(job) {
		m.release(job, topic, oneStage)
	}
	return fmt.Errorf("no free worker on %.80q for the key %.80q", m.Out, key)
}

// keyOrder keeps a release in its place among the jobs of its key that run at once. Output
// that it overtook would reserve the next stage anew, and nothing would release that.
type keyOrder struct {
	mu      sync.Mutex
	running []*keyedJob
}

type keyedJob struct {
	key      string
	releases bool
	done     chan struct{}
}

// begin notes a job, in order of arrival. Its output must wait until the channels are closed.
func (o *keyOrder) begin(job *paho.Publish) (earlier []chan struct{}, end func()) {
	key, releases := reservationKey(job)
	if key == "" {
		return nil, func() {}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, other := range o.running {
		if other.key == key && (releases || other.releases) {
			earlier = append(earlier, other.done)
		}
	}
	own := &keyedJob{key, releases, make(chan struct{})}
	o.running = append(o.running, own)
	return earlier, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.running = slices.DeleteFunc(o.running, func(j *keyedJob) bool { return j == own })
		close(own.done)
	}
}
