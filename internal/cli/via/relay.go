package via

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eclipse/paho.golang/paho"

	"github.com/priomq/priomq/client/worker"
	"github.com/priomq/priomq/internal/transport/dial"
)

// relay talks to the component. It has a connection of its own, since open jobs fill the
// Receive Maximum of the worker's, where their answers would wait behind them.
type relay struct {
	Component
	worker worker.Worker
	id     string // tells this worker's answers from those of others with the same component
	client atomic.Pointer[dial.Client]

	mu       sync.Mutex
	attempts uint64
	open     map[string]chan *paho.Publish // by the attempt's id
}

func (r *relay) connect(ctx, lifetime context.Context) error {
	w := r.worker
	broker, err := dial.Parse(w.URL)
	if err != nil {
		return err
	}
	if w.ClientID != "" {
		w.ClientID += "-via"
	}
	password, _ := broker.User.Password()
	connect := dial.ConnectPacket(w.ClientID, broker.User.Username(), password, max(w.KeepAlive, 0), 0)
	connect.CleanStart = true
	client := &dial.Client{Receive: r.receive, OmitReasons: true}
	if err = client.Connect(ctx, lifetime, broker, w.TLSConfig, connect); err == nil {
		context.AfterFunc(client.Alive, client.Close)
		err = client.Subscribe(ctx, 1, r.responseTopic(r.id, "+"), r.reportPrefix()+"+")
	}
	if err != nil {
		client.End(err)
		return err
	}
	r.client.Store(client)
	return nil
}

func (r *relay) stayConnected(ctx context.Context) {
	for {
		alive := r.client.Load().Alive
		<-alive.Done()
		for err, pause := context.Cause(alive), retryPause; err != nil; pause = min(2*pause, 3*time.Second) {
			if ctx.Err() != nil {
				return
			}
			r.worker.Logger.Warn("not connected for the component; trying again", "error", err.Error())
			time.Sleep(pause)
			err = r.connect(ctx, ctx)
		}
	}
}

func (r *relay) begin() (id string, answer <-chan *paho.Publish) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.attempts++
	id = strconv.FormatUint(r.attempts, 10)
	r.open[id] = make(chan *paho.Publish, 1)
	return id, r.open[id]
}

func (r *relay) finish(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.open, id)
}

func (r *relay) receive(message *paho.Publish) {
	if name, ok := strings.CutPrefix(message.Topic, r.reportPrefix()); ok && message.Topic != r.Reply {
		r.report(name, strings.TrimSpace(string(message.Payload)))
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	id, ours := r.attemptOf(message)
	if !ours || message.Retain {
		return
	}
	select {
	case r.open[id] <- message:
	default:
		r.worker.Logger.Warn("ignored an answer that fits no open job: it is late, a second one, or lacks the Correlation Data that --concurrency needs",
			"topic", message.Topic)
	}
}

// attemptOf returns the id that an answer is for. The caller holds the lock.
func (r *relay) attemptOf(answer *paho.Publish) (id string, ours bool) {
	switch correlation := string(answer.Properties.CorrelationData); {
	case r.Reply == "":
		return strings.CutPrefix(answer.Topic, r.responseTopic(r.id, ""))
	case correlation != "":
		return strings.CutPrefix(correlation, r.id)
	case r.worker.Concurrency == 1:
		return strconv.FormatUint(r.attempts, 10), true
	}
	return "", true
}

func (r *relay) report(name, text string) {
	if text == "" {
		r.worker.Numbers.Remove(name)
		return
	}
	value, err := strconv.ParseFloat(text, 64)
	if err == nil {
		err = r.worker.Numbers.Set(name, value)
	}
	if err != nil {
		r.worker.Logger.Warn("ignored the component's report", "error", fmt.Sprintf("%.200s", err.Error()))
	}
}
