// Package worker runs a function on the messages of a shared subscription, so
// that any number of processes divide a stream of jobs among themselves.
//
// A job is acknowledged only when its work is done and the broker has its
// output. The job of a worker that dies therefore goes to another, and a job
// may run more than once.
package worker

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/transport/dial"
)

// ErrBroken, wrapped in a Handler's error, says that the fault is the worker's
// and not the job's. The job is left to another member, and Run leaves the
// group and returns the error.
var ErrBroken = errors.New("the worker cannot go on")

// Handler does one job and returns its output. An error or a panic is a failed
// attempt. It must return soon after ctx ends, which is at Worker.Timeout or
// when the connection is lost. It must not change the job's slices.
type Handler func(ctx context.Context, job Job) (output []byte, err error)

// ResultHandler is a Handler that can also set properties on its output, or have none.
type ResultHandler func(ctx context.Context, job Job) (Result, error)

// Result is what becomes of a job that is done.
type Result struct {
	Payload []byte
	// Properties go on the reply, or on what goes to Out. They replace the job's own and
	// the OutProperties of the same keys.
	Properties []Property
	// NoOutput acknowledges the job with no reply, and with nothing for the next stage.
	NoOutput bool
}

// Job is a message to work on.
type Job struct {
	Topic           string
	Payload         []byte
	Properties      []Property
	ContentType     string
	ResponseTopic   string
	CorrelationData []byte
	Attempt         int    // on this worker, from 1
	Priority        string // its label, or empty if it has none
}

// Property is an MQTT 5 User Property.
type Property struct{ Key, Value string }

// Worker is one member of a group. URL, Group and Topic are required.
type Worker struct {
	// URL is the broker's: mqtt://, mqtts://, ws:// or wss://, with
	// user:password@ before the host for a login.
	URL string
	// TLSConfig is for mqtts:// and wss://. If it is nil, the system's roots are trusted.
	TLSConfig *tls.Config
	// ClientID must differ among workers. If it is empty, the broker assigns one.
	ClientID string
	// KeepAlive is rounded up to seconds. 0 stands for a minute, and less for none.
	KeepAlive time.Duration

	// Group and the filter Topic name the subscription $share/Group/Topic.
	Group, Topic string
	// Out is the topic of a pipeline's next stage. If it is empty, a job's
	// output goes to the job's Response Topic.
	Out string
	// OutProperties are put on what goes to Out, in place of the job's own of the same keys.
	OutProperties []Property
	// PriorityKey names the User Property that holds a job's level. Empty stands for "priority".
	PriorityKey string

	// Concurrency is how many jobs run at once. 0 stands for 1.
	Concurrency int
	// Attempts is how often a job is tried before it is answered with the User
	// Property "error". 0 stands for 3.
	Attempts int
	// Timeout limits each attempt. 0 is no limit.
	Timeout time.Duration

	// Logger hears of connections and of failed jobs. If it is nil, slog.Default does.
	Logger *slog.Logger

	// CarryReservation passes the properties reserve and release on to Out, so that one key holds
	// a worker of each stage. If the next stage has none free, the stages so far are
	// released, and the job is answered with an error.
	CarryReservation bool
	// Numbers are reported beside free, cpu and memory. It may be nil.
	Numbers *Numbers
}

// Check returns the first mistake in the fields. Run calls it too.
func (w Worker) Check() error {
	switch {
	case w.Group == "" || strings.Contains(w.Group, "/") || !topic.ValidName(w.Group):
		return fmt.Errorf("%.80q is not a group's name; give a word without /, + and #", w.Group)
	case strings.HasPrefix(w.Topic, "$share/"):
		return errors.New("the topic begins with $share/; give the group and the filter apart")
	case !topic.ValidFilter(w.Topic) || !topic.ValidFilter(w.filter()):
		return fmt.Errorf("%.80q is not a topic filter; + and # must each fill a whole level, and # must come last", w.Topic)
	case w.Out != "" && !topic.ValidName(w.Out):
		return fmt.Errorf("cannot publish to %.80q; a topic is UTF-8 text without the wildcards + and #", w.Out)
	case w.Out != "" && topic.Matches(w.Topic, w.Out):
		return fmt.Errorf("the output to %.80q would come back as a job for ever; choose a topic outside %.80q", w.Out, w.Topic)
	case w.Out == "" && len(w.OutProperties) > 0:
		return errors.New("there are properties for the next stage but no topic; name the one that output goes to")
	case w.Concurrency < 0 || w.Concurrency > math.MaxUint16:
		return fmt.Errorf("the concurrency is %d; give 1 to 65535", w.Concurrency)
	case w.Attempts < 0:
		return fmt.Errorf("the number of attempts is %d; give 1 or more", w.Attempts)
	case w.Timeout < 0:
		return fmt.Errorf("the timeout is %v; give a positive time, or 0 for no limit", w.Timeout)
	case w.KeepAlive > math.MaxUint16*time.Second:
		return fmt.Errorf("the keep-alive is %v; give at most 65535 seconds", w.KeepAlive)
	}
	if err := checkProperties(w.OutProperties); err != nil {
		return err
	}
	_, err := dial.Parse(w.URL)
	return err
}

// Run works until ctx ends. Then it leaves the group, finishes the jobs in
// hand and returns nil.
//
// It reconnects for as long as it takes. It returns an error if the first
// attempt to join the group fails, if the broker later refuses the login or
// gives the ClientID to another client, and after ErrBroken.
func (w Worker) Run(ctx context.Context, handle Handler) error {
	return w.Serve(ctx, func(ctx context.Context, job Job) (Result, error) {
		output, err := handle(ctx, job)
		return Result{Payload: output}, err
	})
}

// Serve is Run for a ResultHandler.
func (w Worker) Serve(ctx context.Context, handle ResultHandler) error {
	if err := w.Check(); err != nil {
		return err
	}
	w.KeepAlive = cmp.Or(w.KeepAlive, time.Minute)
	w.PriorityKey = cmp.Or(w.PriorityKey, "priority")
	w.Concurrency = cmp.Or(w.Concurrency, 1)
	w.Attempts = cmp.Or(w.Attempts, 3)
	w.Logger = cmp.Or(w.Logger, slog.Default())
	w.Numbers = cmp.Or(w.Numbers, new(Numbers))
	w.CarryReservation = w.CarryReservation && w.Out != ""

	cpu := newCPUMeter()
	for failures, first := 0, true; ; failures, first = failures+1, false {
		joined, err := newMember(w, handle, cpu).run(ctx)
		switch {
		case errors.Is(err, ErrBroken):
			return err
		case ctx.Err() != nil:
			return nil
		case first && !joined, isFinal(err):
			return err
		case joined:
			failures = 0
		}
		w.Logger.Warn("not connected; trying again", "error", err.Error())
		if !backOff(ctx, failures) {
			return nil
		}
	}
}

func (w Worker) filter() string { return "$share/" + w.Group + "/" + w.Topic }

// backOff waits longer after more failures, up to 3.2 s, and tells whether ctx
// still holds. Chance keeps a group's members from returning in step.
func backOff(ctx context.Context, failures int) bool {
	half := 50 * time.Millisecond << min(failures, 5)
	select {
	case <-time.After(half + rand.N(half)):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
