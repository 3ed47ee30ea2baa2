// Package broker is priomq as a library: an MQTT broker in which urgent messages
// overtake bulk ones.
package broker

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/hooks"
	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/cluster/replica"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/split"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/presence"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/transport"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

// spareSockets may be open beyond limits.connections, so that a client can still
// be told why it is refused, or take over its own dead connection.
const spareSockets = 4096

// Broker is one MQTT broker.
type Broker struct {
	config       Config
	log          zerolog.Logger
	logFile      *logs.File // nil without one
	startupLog   *logs.Startup
	presence     *presence.Queue // nil without sys.client_events
	ledger       *stats.Ledger
	pool         *control.Pool
	router       *router.Router
	directory    router.Directory // the router, or the cluster's
	store        *store.Store     // nil without storage
	engine       *hooks.Engine
	packetMemory *memory.Budget
	listeners    []*transport.Listener
	urls         []string
	admin        *admin.Server // nil without one
	adminURL     string
	node         *mesh.Node       // nil without a cluster
	replica      *replica.Replica // nil without voters
	bridges      bridgeSet
	classifier   atomic.Pointer[classify.Classifier] // the one in force
	defaultLevel int
	life         life
	gate         *auth.Gate

	reloading sync.Mutex
	inForce   Config // config, with what Reload has changed
	logins    logins
	policy    router.Policy
}

// New checks the configuration and binds the listeners, so clients can connect
// as soon as it returns. Zero values in config mean the defaults. Call Run to
// serve them. Its end, or Close, releases what New took.
func New(config Config) (_ *Broker, err error) {
	config, err = config.resolved()
	if err != nil {
		return nil, err
	}
	if err := config.checkReplica(); err != nil {
		return nil, err
	}
	b := &Broker{config: config, inForce: config, gate: auth.NewGate()}
	if err := b.openLog(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			b.closeLog()
		}
	}()
	b.life.ended = make(chan struct{})
	b.life.wanted, b.life.close = context.WithCancel(context.Background())
	security, err := config.readSecurity(b.gate)
	if err != nil {
		return nil, err
	}
	b.defaultLevel, _ = security.rules.Classifier.Level(config.Priority.Default)
	b.fitMemory()
	if err := b.assemble(); err != nil {
		return nil, err
	}
	// The ports first: if one is taken, the store stays as it is.
	if err = b.listen(); err == nil {
		b.apply(config, security)
		err = b.restore()
	}
	if err == nil {
		err = errors.Join(b.joinCluster(), b.setBridges(config)) // before the first client, so that no message misses a bridge
	}
	if err != nil {
		return nil, errors.Join(err, b.release())
	}
	return b, nil
}

// release gives back what New took.
func (b *Broker) release() error {
	for _, l := range b.listeners {
		l.Close()
	}
	if b.admin != nil {
		b.admin.Close()
	}
	var failure error
	if b.replica != nil {
		failure = b.replica.Close()
	}
	if b.node != nil {
		b.node.Close()
	}
	b.router.Close()
	b.closeLogins()
	if b.store != nil {
		if err := b.store.Close(); err != nil {
			return fmt.Errorf("the last changes did not reach the store: %w", err)
		}
	}
	return failure
}

func (b *Broker) assemble() (err error) {
	var names []string
	var levels []control.Level
	for _, level := range b.config.Priority.Levels {
		names = append(names, level.Name)
		levels = append(levels, control.Level{Queue: int64(level.Queue), MinShare: level.MinShare})
	}
	limits := b.config.Limits
	b.ledger = stats.New(names, b.log)
	b.pool = control.NewPool(levels, int64(limits.QueueMemory), int64(limits.Retained), b.ledger)
	b.router = router.New(router.Limits{
		Connections: limits.Connections, OfflineSessions: limits.OfflineSessions,
		Subscriptions: limits.Subscriptions, TopicDepth: limits.TopicDepth, Retained: int64(limits.Retained),
		SessionMemory: int64(limits.SessionMemory),
		Reservation:   limits.Reservation, SessionExpiry: limits.SessionExpiry,
		AllowControls: limits.AllowControlCharacters,
	}, b.pool, b.ledger)
	b.router.Retained().YieldWith(netpoll.Yield)
	b.directory, b.packetMemory = b.router, memory.NewBudget(int64(limits.PacketMemory))
	if b.config.Sys.ClientEvents {
		b.presence = presence.NewQueue(b.ledger)
	}
	b.engine, err = hooks.New(hooks.Options{
		Router: b.router, Ledger: b.ledger, MaxPacket: int(limits.MaxPacket), Log: b.log,
		PacketMemory: b.packetMemory,
		MaxInflight:  uint16(limits.MaxInflight), MaxKeepAlive: uint16(limits.MaxKeepAlive / time.Second), //nolint:gosec // Validated.
		LogConnections: b.config.Log.Connections, Presence: b.presence,
		Fragments: split.NewBudget(int64(limits.MaxPacket), int64(limits.QueueMemory)),
		Connect:   func(hello router.Hello) (*router.Client, bool, *wire.Fault) { return b.directory.Connect(hello) },
	})
	return err
}

func (b *Broker) storeOptions() store.Options {
	config := b.config.Storage
	options := store.Options{
		Folder: config.Path, MaxSize: int64(config.MaxSize), MaxSession: int64(config.MaxSession),
		Flush: config.Flush, DefaultLevel: b.defaultLevel, Log: b.log,
		Repair: config.Repair,
	}
	for _, level := range b.config.Priority.Levels {
		options.Levels = append(options.Levels, level.Name)
	}
	if b.admin != nil {
		options.Committed = b.admin.Committed
	}
	return options
}

func (b *Broker) restore() error {
	config := b.config.Storage
	if config.Path == none {
		return nil
	}
	disk, contents, err := store.Open(b.storeOptions())
	if err != nil {
		return err
	}
	b.store = disk
	b.checkDataFolder()
	b.router.Restore(disk, contents, func() {
		if b.node != nil {
			b.node.Restore()
		}
	})
	if len(contents.Sessions)+len(contents.Retained) > 0 {
		b.log.Info().Str("path", config.Path).Int("sessions", len(contents.Sessions)).Int("retained", len(contents.Retained)).Msg("store opened")
	}
	return nil
}

func (b *Broker) listen() error {
	b.listenAdminFirst()
	sockets := &transport.Quota{Limit: int64(b.config.Limits.Connections) + spareSockets}
	for i, config := range b.config.Listeners {
		e := config.endpoint()
		o := b.config.socketOptions(i)
		o.Number, o.Bound, o.WebSocket, o.Path = i, config.Socket, e.webSocket, e.path
		o.Pacing, o.Receipts = config.Pacing != "off", config.Pacing == "receipts"
		o.Rate, o.Fragment = int64(config.Rate), int(config.Fragment)
		o.ConnectTimeout, o.Sockets, o.Log = b.config.Limits.ConnectTimeout, sockets, b.log
		l, err := b.bind(o)
		if err != nil {
			return b.config.listenerError(i, err)
		}
		b.listeners = append(b.listeners, l)
		b.urls = append(b.urls, config.boundURL(l.Port()))
	}
	if err := b.listenAdmin(); err != nil {
		return err
	}
	return b.listenCluster()
}

// URLs returns where to connect, in the order of Config.Listeners, with the ports
// that were bound.
func (b *Broker) URLs() []string { return append([]string(nil), b.urls...) }

// Run serves clients until ctx ends or Close is called, then disconnects them and returns.
// A broker runs only once. If a listener needs a login, and neither the config nor
// a hook gives a way to log in, Run closes the broker and returns an error.
func (b *Broker) Run(ctx context.Context) error {
	if b.life.claimed.Swap(true) {
		return errors.New("this broker has already run, or is closed; make another with New")
	}
	if err := b.reviewLogins(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.life.wanted, cancel)()
	var parts sync.WaitGroup
	sys := sysTopics{broker: b, started: time.Now()}
	sys.publish()
	if b.node != nil {
		b.node.Settle(ctx)
	}
	if b.replica != nil {
		b.replica.Settle(ctx)
	}
	ctx, failure := b.watchReplica(ctx)
	parts.Go(func() { sys.run(ctx) })
	parts.Go(func() { b.publishClientEvents(ctx) })
	for _, l := range b.listeners {
		parts.Go(func() { l.Serve(ctx, b.engine.Serve) })
	}
	parts.Go(func() { b.serveBackups(ctx) })
	ready := b.startupLog.First().Info().Str("version", stats.Version()).Strs("connect", b.urls)
	if b.admin != nil {
		parts.Go(func() { b.serveAdmin(ctx) })
		ready.Str("admin", b.adminURL)
	}
	if b.node != nil {
		ready.Str("cluster", b.node.Address())
	}
	ready.Msg("priomq is ready")
	b.startupLog.Release()
	parts.Go(func() { b.runBridges(ctx) })
	b.engine.Started()
	parts.Wait()
	return errors.Join(failure(), b.end(true))
}
