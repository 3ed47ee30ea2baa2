package worker

import (
	"context"
	"errors"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/eclipse/paho.golang/packets"
)

func serveResults(t *testing.T, w Worker, handle ResultHandler) *standIn {
	t.Helper()
	return start(t, w, func(w Worker) error { return w.Serve(t.Context(), handle) })
}

// user reads properties such as "reserve=a camera=7".
func user(text string) (all []packets.User) {
	for _, pair := range strings.Fields(text) {
		key, value, _ := strings.Cut(pair, "=")
		all = append(all, packets.User{Key: key, Value: value})
	}
	return all
}

// accept expects messages one after another, and acknowledges each.
func (s *standIn) accept(messages ...string) {
	s.t.Helper()
	for _, want := range messages {
		s.expect(want)
		s.puback(0)
	}
}

func byPayload(_ context.Context, job Job) (Result, error) {
	switch string(job.Payload) {
	case "quiet":
		return Result{NoOutput: true}, nil
	case "bad":
		return Result{}, errors.New("bad frame")
	case "labelled":
		return Result{Payload: job.Payload, Properties: []Property{{"tier", "edge"}, {"was", job.Priority}}}, nil
	case "unsendable":
		return Result{Properties: []Property{{"k", "\x00"}}}, nil
	default:
		return Result{Payload: job.Payload}, nil
	}
}

func TestAReleaseGoesOnWhateverBecomesOfItsJob(t *testing.T) {
	const release = `next "" [{release a} {release-only path} {only queue<0}]`
	s := serveResults(t, Worker{Out: "next", CarryReservation: true, Attempts: 1}, byPayload)
	for _, step := range []struct {
		payload, properties string
		want                []string
	}{
		{"frame", "reserve=a only=cpu<1 only=admins", []string{`next "frame" [{only admins} {reserve a} {reserved-on jobs}]`}},
		{"quiet", "reserve=a", nil},
		{"bad", "reserve=a", []string{`back "" [{error bad frame}]`}},
		{"frame", "release=a reserved-on=first", []string{`next "frame" [{release a}]`}},
		{"quiet", "release=a", []string{release}},
		{"bad", "release=a", []string{release, `back "" [{error bad frame}]`}},
		{"bad", "release=a release-only=path", []string{release}},
		{"bad", "release=a release-only=stage", nil},
	} {
		s.give(1, step.payload, "back", user(step.properties)...)
		s.accept(step.want...)
		s.expect("PUBACK 1")
	}
}

func TestAFullStageFreesThePathBeforeTheSourceHears(t *testing.T) {
	s := serve(t, Worker{Out: "next", CarryReservation: true}, echo)
	s.give(1, "frame", "back", user("priority=high reserve=a reserved-on=first reserved-on=$priomq/report/free reserved-on=a/#")...)
	s.expect(`next "frame" [{priority high} {reserve a} {reserved-on first} {reserved-on jobs}]`)
	s.puback(packets.PubackNoMatchingSubscribers)
	const release = ` "" [{priority high} {release a} {release-only stage} {only queue<0}]`
	s.accept("first"+release, "jobs"+release, `back "" [{priority high} {error no free worker on "next" for the key "a"}]`)
	s.expect("PUBACK 1")
}

func TestAReleaseWaitsForTheEarlierJobsOfItsKey(t *testing.T) {
	gate, released := make(chan struct{}), make(chan struct{})
	s := serve(t, Worker{Out: "next", CarryReservation: true, Concurrency: 3}, func(ctx context.Context, job Job) ([]byte, error) {
		switch string(job.Payload) {
		case "slow":
			select {
			case <-gate:
			case <-ctx.Done():
			}
		case "last":
			close(released)
		}
		return job.Payload, nil
	})
	s.give(1, "slow", "", user("reserve=a")...)
	s.give(2, "last", "", user("release=a")...)
	<-released
	s.give(3, "other", "", user("release=b")...)
	s.accept(`next "other" [{release b}]`)
	s.expect("PUBACK 3")
	close(gate)
	s.accept(`next "slow" [{reserve a} {reserved-on jobs}]`)
	s.expect("PUBACK 1")
	s.accept(`next "last" [{release a}]`)
}

func TestAResultSetsPropertiesOnTheOutput(t *testing.T) {
	s := serveResults(t, Worker{Out: "next", OutProperties: []Property{{"tier", "cloud"}}, Attempts: 1}, byPayload)
	s.give(1, "labelled", "", user("priority=low was=x")...)
	s.accept(`next "labelled" [{priority low} {tier edge} {was low}]`)
	s.expect("PUBACK 1")
	s.give(1, "unsendable", "back")
	s.accept(`back "" [{error cannot send the property "k"; a key or value is printable UTF-8 of at most 65535 bytes}]`)
}

func TestOwnNumbersArriveBeforeTheReply(t *testing.T) {
	var numbers Numbers
	s := serveResults(t, Worker{Numbers: &numbers}, func(ctx context.Context, job Job) (Result, error) {
		if numbers.Remove("fps"); string(job.Payload) == "labelled" {
			_ = numbers.Set("fps", 12.5)
		}
		return byPayload(ctx, job)
	})
	for _, step := range [][3]string{{"labelled", "[{tier edge} {was }]", "12.5"}, {"plain", "[]", ""}} {
		s.give(1, step[0], "back")
		s.accept(`back "` + step[0] + `" ` + step[1])
		if got := s.reports["$priomq/report/fps"]; got != step[2] {
			t.Errorf("after %s, fps is %q, want %q", step[0], got, step[2])
		}
		s.expect("PUBACK 1")
	}
}

func TestNumbersThatTheBrokerWouldRefuseAreErrors(t *testing.T) {
	var numbers Numbers
	for name, value := range map[string]float64{"free": 1, "queue": 1, "a/b": 1, "": 1, "a\x00": 1, "fps": math.NaN()} {
		if numbers.Set(name, value) == nil {
			t.Errorf("%q=%v was accepted", name, value)
		}
	}
	for i := range 30 {
		if err := numbers.Set("n"+strconv.Itoa(i), 1); (err == nil) != (i < 29) {
			t.Errorf("number %d gives %v", i+1, err)
		}
	}
}

func TestMemoryInUse(t *testing.T) {
	if share, known := memoryInUse("MemTotal: 800 kB\nMemFree: 10 kB\nMemAvailable: 200 kB\n"); share != 0.75 || !known {
		t.Errorf("got %v, %v; want 0.75", share, known)
	}
	if _, known := memoryInUse("MemTotal: 800 kB\n"); known {
		t.Error("the share is known without MemAvailable")
	}
}
