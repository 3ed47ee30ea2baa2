package program

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/client/worker"
)

const (
	// maxFalseStarts is how many runs in a row may fail without reading any input.
	maxFalseStarts = 6
	// steadyTime is how long an idle command must last for its start to count as a good one.
	steadyTime = time.Minute
)

// stream keeps one process of a command running, and exchanges lines of JSON with it.
type stream struct {
	Program
	timeout  time.Duration
	numbers  *worker.Numbers
	log      *slog.Logger
	lastID   atomic.Uint64
	requests chan *request
	ended    context.Context // tells why supervise has returned

	// Owned by supervise.
	backlog     backlog
	reported    map[string]bool
	lastWarning string // the last error about a report, so as not to repeat it
	failures    int    // runs since the last answer
}

// Stream is w.Run with a command that is started once, and again whenever it fails. w needs
// its Logger and Concurrency.
func (p Program) Stream(ctx context.Context, w worker.Worker) error {
	// The command outlives ctx, to finish the jobs in hand.
	running, end := context.WithCancelCause(context.WithoutCancel(ctx))
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	s := &stream{
		Program: p, timeout: w.Timeout, numbers: new(worker.Numbers), log: w.Logger, requests: make(chan *request), ended: running,
		backlog: backlog{slots: w.Concurrency}, reported: map[string]bool{},
	}
	// The time-out is kept here, where a job's wait for a restart is not held against it.
	w.Timeout, w.Numbers = 0, s.numbers
	broken := make(chan error, 1)
	go func() {
		err := s.supervise(running)
		if err != nil {
			err = fmt.Errorf("%w: %w", worker.ErrBroken, err)
		}
		end(err)
		leave()
		broken <- err
	}()
	err := w.Serve(ctx, s.handle)
	end(nil)
	return cmp.Or(<-broken, err)
}

func (s *stream) handle(ctx context.Context, job worker.Job) (_ worker.Result, err error) {
	r := &request{id: strconv.FormatUint(s.lastID.Add(1), 10), outcome: make(chan outcome, 1), abandoned: ctx.Done()}
	if r.line, err = encodeJob(r.id, job); err != nil {
		return worker.Result{}, err
	}
	for submit := s.requests; ; submit = nil {
		select {
		case submit <- r:
		case o := <-r.outcome:
			return o.result, o.err
		case <-ctx.Done():
			return worker.Result{}, context.Cause(ctx)
		case <-s.ended.Done():
			return worker.Result{}, context.Cause(s.ended)
		}
	}
}

// supervise returns nil when ctx ends, and an error if the command is of no use.
func (s *stream) supervise(ctx context.Context) error {
	for falseStarts := 0; ctx.Err() == nil; s.failures++ {
		began := time.Now()
		run, err := s.start(s.backlog.slots)
		if err != nil {
			return err
		}
		cause := s.exchange(ctx, run)
		if cause == nil {
			run.stop(lingerTime)
			break
		}
		read, jobs := s.backlog.written-run.stop(0), len(s.backlog.running)
		if falseStarts++; read > 0 || jobs == 0 && time.Since(began) > steadyTime {
			falseStarts = 0
		}
		if falseStarts == maxFalseStarts {
			return fmt.Errorf("%d starts in a row failed before the command read a job; at the last, %w", falseStarts, cause)
		}
		s.log.Warn("restarting the command", "error", cause.Error(), "jobs", jobs)
		for name := range s.reported {
			s.report(name, nil)
		}
		if blamed := s.backlog.failed(read); blamed != nil {
			blamed.outcome <- outcome{err: cause}
		}
		select {
		case <-time.After(100 * time.Millisecond << min(s.failures, 5)):
		case <-ctx.Done():
		}
	}
	return nil
}

// exchange serves jobs with one process. It returns how that failed, or nil when ctx ends.
func (s *stream) exchange(ctx context.Context, run *process) error {
	for {
		for r := s.backlog.next(time.Now()); r != nil; r = s.backlog.next(time.Now()) {
			select {
			case run.input <- r.line:
			default:
				return errors.New("the command answered jobs that it had not read")
			}
		}
		var overdue <-chan time.Time
		if s.timeout > 0 && len(s.backlog.running) > 0 {
			overdue = time.After(s.timeout - time.Since(s.backlog.running[0].since))
		}
		select {
		case r := <-s.requests:
			s.backlog.add(r)
		case line, open := <-run.output:
			if !open {
				return run.whyEnded()
			}
			if err := s.take(line); err != nil {
				return err
			}
		case <-overdue:
			return fmt.Errorf("timed out after %v", s.timeout)
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *stream) take(line outputLine) error {
	for name, value := range line.Report {
		s.report(name, value)
	}
	if line.ID == "" {
		return nil
	}
	r := s.backlog.answered(line.ID.String())
	if r == nil {
		return fmt.Errorf("the command answered the id %.40s, which no open job has", line.ID)
	}
	result, err := line.result(s.MaxOutput)
	r.outcome <- outcome{result, err}
	s.failures = 0
	return nil
}

// report withdraws the number if value is nil.
func (s *stream) report(name string, value *float64) {
	if value == nil {
		s.numbers.Remove(name)
		delete(s.reported, name)
	} else if err := s.numbers.Set(name, *value); err == nil {
		s.reported[name] = true
	} else if err.Error() != s.lastWarning {
		s.lastWarning = err.Error()
		s.log.Warn("ignored a number in the command's report", "error", s.lastWarning)
	}
}
