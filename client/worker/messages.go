package worker

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/eclipse/paho.golang/paho"

	"github.com/priomq/priomq/internal/mqtt/condition"
	"github.com/priomq/priomq/internal/mqtt/topic"
)

// steering are the properties that chose this worker. They say nothing about the next.
var steering = []Property{{Key: "anycast"}, {Key: "where"}, {Key: "tier"}, {Key: "reserve"}, {Key: "release"}, {Key: reservedOn}}

func (w Worker) newJob(m *paho.Publish) Job {
	p := m.Properties
	job := Job{Topic: m.Topic, Payload: m.Payload, ContentType: p.ContentType, ResponseTopic: p.ResponseTopic, CorrelationData: p.CorrelationData}
	for _, property := range p.User {
		job.Properties = append(job.Properties, Property(property))
	}
	if label := w.label(m); len(label) > 0 {
		job.Priority = label[0].Value
	}
	return job
}

// label returns the properties that hold a job's level.
func (w Worker) label(job *paho.Publish) (label paho.UserProperties) {
	for _, property := range job.Properties.User {
		if sameKey(property.Key, w.PriorityKey) {
			label = append(label, property)
		}
	}
	return label
}

// reply is the message to a job's requester.
func (w Worker) reply(job *paho.Publish, result Result) *paho.Publish {
	p := &paho.PublishProperties{CorrelationData: job.Properties.CorrelationData, User: replace(w.label(job), result.Properties)}
	return &paho.Publish{Topic: job.Properties.ResponseTopic, QoS: 1, Payload: result.Payload, Properties: p}
}

// failure is the reply to a job that was given up.
func (w Worker) failure(job *paho.Publish, cause error) *paho.Publish {
	m := w.reply(job, Result{})
	m.Properties.User.Add("error", plainText(fmt.Sprintf("%.300s", cause.Error())))
	return m
}

// onward is the job for the next stage. Content Type and Payload Format stay
// behind, as they describe the input.
func (w Worker) onward(job *paho.Publish, result Result, spent time.Duration) *paho.Publish {
	p := &paho.PublishProperties{ResponseTopic: job.Properties.ResponseTopic, CorrelationData: job.Properties.CorrelationData}
	if expiry := job.Properties.MessageExpiry; expiry != nil {
		p.MessageExpiry = new(uint32(max(int64(*expiry)-int64(spent/time.Second), 1)))
	}
	for _, property := range job.Properties.User {
		if narrows := property.Key == "only" && condition.Meant(property.Value); !narrows && !hasKey(steering, property.Key) {
			p.User = append(p.User, property)
		}
	}
	if w.CarryReservation {
		p.User = replace(p.User, carried(job))
	}
	p.User = replace(replace(p.User, w.OutProperties), result.Properties)
	return &paho.Publish{Topic: w.Out, QoS: 1, Payload: result.Payload, Properties: p}
}

// replace adds properties, and removes those that had their keys.
func replace(user paho.UserProperties, properties []Property) paho.UserProperties {
	user = slices.DeleteFunc(user, func(p paho.UserProperty) bool { return hasKey(properties, p.Key) })
	for _, p := range properties {
		user.Add(p.Key, p.Value)
	}
	return user
}

func checkProperties(properties []Property) error {
	for _, p := range properties {
		if p.Key != plainText(p.Key) || p.Value != plainText(p.Value) || max(len(p.Key), len(p.Value)) > math.MaxUint16 {
			return fmt.Errorf("cannot send the property %.80q; a key or value is printable UTF-8 of at most 65535 bytes", p.Key)
		}
	}
	return nil
}

// canAnswer keeps a requester from making the worker break the protocol, or
// report numbers of the requester's choosing.
func canAnswer(responseTopic string) bool {
	return topic.ValidName(responseTopic) && !strings.HasPrefix(responseTopic, "$")
}

func hasKey(properties []Property, key string) bool {
	return slices.ContainsFunc(properties, func(p Property) bool { return sameKey(p.Key, key) })
}

// sameKey ignores letter case and surrounding spaces, as the broker does.
func sameKey(a, b string) bool { return strings.EqualFold(strings.TrimSpace(a), strings.TrimSpace(b)) }

// plainText replaces what a broker may take for a malformed string.
func plainText(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Noncharacter_Code_Point, r) {
			return ' '
		}
		return r
	}, text)
}
