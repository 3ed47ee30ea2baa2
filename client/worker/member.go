package worker

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
)

// quotaRetries makes an output wait for about half a minute for room at its subscribers.
const quotaRetries = 16

// member is a worker as the member of its group, for as long as one connection lasts.
type member struct {
	Worker
	connection
	handle  ResultHandler
	inbox   *inbox
	reports *reporter
	broken  chan error // holds the first ErrBroken

	taking sync.Mutex // so that order hears of jobs as they came
	order  keyOrder
}

func newMember(w Worker, handle ResultHandler, cpu *cpuMeter) *member {
	m := &member{Worker: w, handle: handle, inbox: newInbox(w.Concurrency), broken: make(chan error, 1)}
	m.reports = &reporter{slots: w.Concurrency, cpu: cpu, numbers: w.Numbers, waiting: m.inbox.len, publish: m.publish}
	return m
}

// run returns when no Handler runs any more. It tells whether it got into the group.
func (m *member) run(ctx context.Context) (joined bool, err error) {
	var background, slots sync.WaitGroup
	if err := m.open(ctx, m.Worker, m.receive); err != nil {
		return false, err
	}
	defer background.Wait()
	defer m.End(nil)
	m.reports.sendAll() // first, so that the broker never has this member without its numbers
	if err := m.Subscribe(ctx, 1, m.filter()); err != nil {
		return false, err
	}
	m.Logger.Info("joined the group", "group", m.Group, "topic", m.Topic)
	background.Go(m.everySecond)
	for range m.Concurrency {
		slots.Go(m.work)
	}

	select {
	case <-m.Alive.Done():
		err = context.Cause(m.Alive)
	case <-ctx.Done():
		m.leave()
	case err = <-m.broken:
		m.leave()
	}
	m.inbox.close()
	slots.Wait()
	if m.Alive.Err() == nil {
		m.End(m.AwaitEnd(closingTime, m.Disconnect(closingTime)))
	}
	m.logDrops(m.inbox.len(), "the worker stopped before their turn; those of QoS 1 stay with the broker")
	if len(m.broken) > 0 {
		err = <-m.broken
	}
	return true, err
}

func (m *member) leave() {
	err := m.Unsubscribe(m.filter())
	m.inbox.close()
	if err != nil {
		m.Logger.Warn("could not leave the group", "error", err.Error())
		return
	}
	m.Logger.Info("left the group; finishing the jobs in hand", "group", m.Group)
}

func (m *member) everySecond() {
	const noRoom = "no room for more of QoS 0; publish jobs at QoS 1"
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for m.Alive.Err() == nil {
		select {
		case <-m.reports.sendOwn():
		case <-ticker.C:
			m.reports.sendAll()
			m.logDrops(m.inbox.takeDropped(), noRoom)
		case <-m.Alive.Done():
		}
	}
	m.logDrops(m.inbox.takeDropped(), noRoom)
}

func (m *member) logDrops(count int, reason string) {
	if count > 0 {
		m.Logger.Warn("jobs were not run", "count", count, "reason", reason)
	}
}

func (m *member) receive(message *paho.Publish) {
	if !m.inbox.put(arrival{message, time.Now()}) {
		m.End(errors.New("the broker sent far more jobs than Receive Maximum allows"))
	}
}

// work is one slot.
func (m *member) work() {
	for m.Alive.Err() == nil && m.workOnNext() {
	}
}

// workOnNext waits for a job and does it. It tells whether the slot can take another.
func (m *member) workOnNext() bool {
	m.taking.Lock()
	job, ok := m.inbox.take()
	if !ok {
		m.taking.Unlock()
		return false
	}
	var earlier []chan struct{}
	if m.CarryReservation {
		var end func()
		earlier, end = m.order.begin(job.Publish)
		defer end()
	}
	m.taking.Unlock()

	m.reports.addRunning(1)
	result, err := m.try(job.Publish)
	if errors.Is(err, ErrBroken) {
		select {
		case m.broken <- err:
		default:
		}
		return false
	}
	for _, done := range earlier {
		<-done
	}
	// Before the output, so that whoever answers it with a new job finds this slot free and the numbers fresh.
	m.reports.sendOwn()
	m.reports.addRunning(-1)
	if m.Alive.Err() == nil { // or else the broker has taken the job back
		m.finish(job, result, err)
	}
	return true
}

func (m *member) finish(job arrival, result Result, err error) {
	if err == nil && !result.NoOutput {
		err = m.deliver(job, result)
	}
	if err != nil || result.NoOutput {
		m.passRelease(job.Publish)
	}
	if err != nil && m.Alive.Err() == nil {
		m.giveUp(job, err)
	}
	if m.Alive.Err() == nil {
		m.acknowledge(job.Publish)
	}
}

func (m *member) try(message *paho.Publish) (Result, error) {
	if releaseScope(message) != "" {
		return Result{NoOutput: true}, nil
	}
	job := m.newJob(message)
	for job.Attempt = 1; ; job.Attempt++ {
		result, err := m.attempt(job)
		if err == nil || errors.Is(err, ErrBroken) || job.Attempt == m.Attempts || !backOff(m.Alive, job.Attempt-1) {
			return result, err
		}
		m.Logger.Warn("an attempt failed", "topic", job.Topic, "attempt", job.Attempt, "error", err.Error())
	}
}

func (m *member) attempt(job Job) (result Result, err error) {
	ctx := m.Alive
	if m.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, m.Timeout)
		defer cancel()
	}
	defer func() {
		if cause := recover(); cause != nil {
			m.Logger.Error("the handler panicked", "stack", string(debug.Stack()))
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	if result, err = m.handle(ctx, job); err == nil {
		return result, checkProperties(result.Properties)
	}
	if !errors.Is(err, ErrBroken) && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("timed out after %v", m.Timeout)
	}
	return result, err
}

func (m *member) deliver(job arrival, result Result) error {
	if m.Out == "" {
		return m.answer(m.reply(job.Publish, result))
	}
	code, err := m.send(m.onward(job.Publish, result, time.Since(job.at)))
	if code == packets.PubackNoMatchingSubscribers {
		return m.untaken(job.Publish)
	}
	return err
}

func (m *member) giveUp(job arrival, cause error) {
	m.Logger.Error("gave up on a job", "topic", job.Topic, "error", cause.Error())
	if !canAnswer(job.Properties.ResponseTopic) {
		return
	}
	if err := m.answer(m.failure(job.Publish, cause)); err != nil {
		m.Logger.Error("could not answer with the error", "topic", job.Topic, "error", err.Error())
	}
}

func (m *member) answer(reply *paho.Publish) error {
	switch {
	case reply.Topic == "":
		return nil
	case !canAnswer(reply.Topic):
		return fmt.Errorf("will not answer on %.80q; a Response Topic has no wildcard and does not begin with $", reply.Topic)
	}
	_, err := m.send(reply)
	return err
}

// send holds on to a message that its subscribers have no room for, which
// passes their back pressure up the pipeline.
func (m *member) send(message *paho.Publish) (code byte, err error) {
	for failures := 0; ; failures++ {
		code, err = m.publish(message)
		if code != packets.PubackQuotaExceeded || failures == quotaRetries || !backOff(m.Alive, failures) {
			return code, err
		}
	}
}
