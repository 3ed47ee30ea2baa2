package program

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/priomq/priomq/client/worker"
)

// jobLine is a line of a streaming command's input.
type jobLine struct {
	ID              string            `json:"id"`
	Topic           string            `json:"topic"`
	Priority        string            `json:"priority"`
	Properties      map[string]string `json:"properties"`
	Attempt         int               `json:"attempt"`
	ContentType     string            `json:"content_type,omitempty"`
	ResponseTopic   string            `json:"response_topic,omitempty"`
	CorrelationData []byte            `json:"correlation_data,omitempty"`
	Payload         []byte            `json:"payload"`
}

func encodeJob(id string, job worker.Job) ([]byte, error) {
	line := jobLine{
		ID: id, Topic: job.Topic, Priority: job.Priority, Properties: map[string]string{}, Attempt: job.Attempt,
		ContentType: job.ContentType, ResponseTopic: job.ResponseTopic, CorrelationData: job.CorrelationData, Payload: job.Payload,
	}
	if line.Payload == nil {
		line.Payload = []byte{} // "", and not null
	}
	for _, property := range slices.Backward(job.Properties) {
		line.Properties[property.Key] = property.Value
	}
	encoded, err := json.Marshal(line)
	return append(encoded, '\n'), err
}

// outputLine is a line of a streaming command's output: an answer, a report, or both.
type outputLine struct {
	ID         json.Number         `json:"id"` // takes 7 as well as "7"
	Payload    *[]byte             `json:"payload"`
	Error      *string             `json:"error"`
	Properties map[string]string   `json:"properties"`
	Report     map[string]*float64 `json:"report"`
}

func decodeOutput(text []byte) (line outputLine, err error) {
	if err = json.Unmarshal(text, &line); err == nil && line.ID == "" && line.Report == nil {
		err = errors.New("it has neither id nor report")
	}
	if err != nil {
		return line, fmt.Errorf("the command printed %.100q, which is no answer or report (%s); other text belongs on standard error",
			text, strings.TrimPrefix(err.Error(), "json: "))
	}
	return line, nil
}

func (l outputLine) result(maxOutput int64) (worker.Result, error) {
	switch {
	case l.Error != nil:
		return worker.Result{}, errors.New(cmp.Or(*l.Error, "the command answered with an error"))
	case l.Payload == nil:
		return worker.Result{NoOutput: true}, nil
	case int64(len(*l.Payload)) > maxOutput:
		return worker.Result{}, tooMuchOutput(maxOutput)
	}
	result := worker.Result{Payload: *l.Payload}
	for _, key := range slices.Sorted(maps.Keys(l.Properties)) {
		result.Properties = append(result.Properties, worker.Property{Key: key, Value: l.Properties[key]})
	}
	return result, nil
}
