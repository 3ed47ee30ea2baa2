// Package bridge carries topics to and from another MQTT broker.
//
// A bridge is a durable session like a subscriber's, so it has the same queue,
// pacer and backlog on disk. Its dispatcher writes straight to the socket, and
// paho.golang's codec does the rest. paho's client is not used: it would queue
// packets where nothing can overtake them, and acknowledge on a timer.
package bridge

import (
	"context"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

// SessionPrefix and a bridge's name make the id of its session, which is its user too.
const SessionPrefix = router.BridgePrefix

const (
	// mostCauses is how many causes are remembered as logged, in case they take turns.
	mostCauses = 8
)

// Options describe a bridge, and the broker that it is part of.
type Options struct {
	Name    string
	Remote  Remote
	Out, In []Route
	Express bool // the top level goes out on a connection of its own

	Router       *router.Router
	Ledger       *stats.Ledger
	Classifier   func() *classify.Classifier // the one in force
	MaxPacket    int
	PacketMemory *memory.Budget // or nil
	Log          zerolog.Logger
}

// Bridge is one bridge.
type Bridge struct {
	options Options
	id      string
	log     zerolog.Logger
	client  *router.Client
	express *Bridge // or nil
	main    *Bridge // of an express connection; else nil

	// Owned by Run.
	negotiation negotiation

	cleanStart bool     // the far broker may remember QoS 2 exchanges that this side does not
	logged     []string // the causes of this outage so far

	// What one connection learns for the next.
	supervisor     *supervisor
	screen         *control.Screen
	subscriptions  subscriptions
	farState       farState
	inherited      inheritance // that of an express connection is the main one's to use
	replays        bool        // the far broker has been seen to send retained messages after a SUBSCRIBE
	attempt        attempt
	lastHangUp     time.Time
	askedKeepAlive time.Duration
	answerTime     time.Duration

	mu           sync.Mutex
	status       Status
	problemLines stats.Throttle
	hangUp       context.CancelCauseFunc
}

// Status is a bridge's state at one moment.
type Status struct {
	Connected bool
	Since     time.Time // when Connected last changed
	Connects  int64
	Problem   string // why it is not connected, or what stops traffic although it is
}

// New opens the bridge's sessions, which queue messages from now on.
func New(options Options) (*Bridge, error) {
	b, err := open(options, SessionPrefix+options.Name, options.Log.With().Str("bridge", options.Name).Logger())
	if err != nil {
		return nil, err
	}
	if err = b.openExpress(); err == nil {
		err = b.subscribeLocally()
	}
	if err != nil {
		b.leave()
		return nil, err
	}
	for _, c := range b.connections() {
		c.supervise()
	}
	return b, nil
}

// open opens the session of one connection.
func open(options Options, id string, log zerolog.Logger) (*Bridge, error) {
	b := &Bridge{options: options, id: id, log: log, status: Status{Since: time.Now()}, hangUp: func(error) {}}
	client, resumed, refusal := options.Router.Connect(router.Hello{ID: id, User: id, Expiry: router.Forever, Kick: b.kick})
	if refusal != nil {
		return nil, refusal
	}
	b.client = client
	b.subscriptions, b.farState = newSubscriptions(options.In), newFarState()
	b.askedKeepAlive, b.answerTime = options.Remote.KeepAlive, firstAnswerTime
	if len(options.Out) > 0 {
		options.Router.Retained().KeepRemovals(removalLife)
	}
	b.cleanStart = !resumed && slices.ContainsFunc(options.Out, func(r Route) bool { return r.QoS == 2 })
	client.Outbox().Restrict(routes(options.Out).carries)
	return b, nil
}

// supervise comes once the backlog is complete.
func (b *Bridge) supervise() {
	var emptied time.Time
	if now := time.Now(); b.client.Outbox().Empty() {
		emptied = now
	} else {
		b.inherited = inheritance{now, b.client.Outbox().Mark()}
	}
	b.supervisor = newSupervisor(emptied)
	b.screen = control.NewScreen(b.client.Outbox(), b.supervisor)
}

func (b *Bridge) subscribeLocally() error {
	out := routes(b.options.Out)
	defer b.unsubscribeOldRoutes() // last, so that what both the old and the new routes match is not missed in a reload
	for _, r := range out {
		options := router.Options{QoS: r.QoS, NoLocal: true, RetainAsPublished: true}
		added, refusal := b.client.Subscribe(r.Filter, options)
		if refusal != nil { // the limit may have no room for both
			b.unsubscribeOldRoutes()
			added, refusal = b.client.Subscribe(r.Filter, options)
		}
		if refusal != nil {
			return fmt.Errorf("%s: %w", r.Filter, refusal)
		}
		if !added {
			continue
		}
		for _, c := range b.connections() {
			c.client.SendRetainedIf(r.Filter, func(d message.Delivery) bool { return d.QoS > 0 && out.first(d.Topic) == r })
		}
	}
	return nil
}

func (b *Bridge) unsubscribeOldRoutes() {
	for _, filter := range b.client.Filters() {
		if !slices.ContainsFunc(b.options.Out, func(r Route) bool { return r.Filter == filter }) {
			b.client.Unsubscribe(filter)
		}
	}
}

// Status returns the state of one connection. Summary covers the express connection too.
func (b *Bridge) Status() Status {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.status
}

func (b *Bridge) kick(fault *wire.Fault) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hangUp(fault)
}

// run keeps one connection up until ctx ends.
func (b *Bridge) run(ctx context.Context) {
	var pauses backOff
	for {
		b.attempt = attempt{}
		err := b.negotiate(ctx)
		if ctx.Err() != nil {
			return
		}
		b.noteDown(err)
		pause := pauses.next(b.attempt)
		select {
		case <-time.After(pause/2 + rand.N(pause/2)): // so that a fleet does not return as one
		case <-ctx.Done():
			return
		}
	}
}

func (b *Bridge) noteUp(hangUp context.CancelCauseFunc) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.status, b.hangUp = Status{Connected: true, Since: time.Now(), Connects: b.status.Connects + 1}, hangUp
	b.logged = nil
	b.log.Info().Str("url", b.options.Remote.address()).Msg("bridge connected")
}

// noteProblem takes what stops traffic on a connection that is up, or "".
func (b *Bridge) noteProblem(problem string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.status.Problem == "" && problem != "" && b.problemLines.Allow() {
		b.log.Warn().Msg("bridge has a problem: " + problem)
	}
	b.status.Problem = problem
}

// digits differ between attempts that fail alike, in ports and times.
var digits = regexp.MustCompile(`\d{2,}`)

// noteDown logs a cause once.
func (b *Bridge) noteDown(cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	text := "bridge cannot connect, and keeps trying: "
	if b.status.Problem = cause.Error(); b.status.Connected {
		text = "bridge lost its connection: "
		b.status.Connected, b.status.Since = false, time.Now()
	}
	severity := zerolog.DebugLevel
	kind := digits.ReplaceAllString(b.status.Problem, "")
	if strings.HasSuffix(kind, checkCertificate) {
		kind = checkCertificate
	}
	if kind = text + kind; !slices.Contains(b.logged, kind) {
		severity, b.logged = zerolog.WarnLevel, append(b.logged[max(len(b.logged)-mostCauses, 0):], kind)
	}
	b.log.WithLevel(severity).Str("url", b.options.Remote.address()).Msg(text + b.status.Problem)
}
