// Package hooks joins mochi-mqtt to priomq. mochi runs each connection's
// handshake and decodes its packets; the hooks here hand what it
// decodes to the classifier and the router, and leave mochi nothing to deliver.
//
// Every workaround for a fault of mochi v2.7.9 is in this package, and its
// comment names the fault. The package serves package broker, which is the API
// for embedding priomq.
package hooks

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/split"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/presence"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/transport"
)

const (
	// receiveMaximum is how many QoS 1 and 2 messages a client may have unanswered.
	receiveMaximum = 1024
	aliasMaximum   = 128
)

// Options are what an Engine works with.
type Options struct {
	Router *router.Router
	// Connect is that of a router.Directory.
	Connect   func(router.Hello) (client *router.Client, resumed bool, refusal *wire.Fault)
	Ledger    *stats.Ledger
	MaxPacket int
	Fragments *split.Budget // for half-received packets
	// PacketMemory bounds the packets that are being received, and the messages that are read ahead. Nil is no bound.
	PacketMemory *memory.Budget
	// MaxInflight is the Receive Maximum of a client that states none, and MaxKeepAlive is in seconds. Zero is no limit.
	MaxInflight, MaxKeepAlive uint16
	Log                       zerolog.Logger
	LogConnections            bool // at info, not debug
	// Presence, unless nil, is told of each client that connects or disconnects.
	Presence *presence.Queue
}

// Engine speaks MQTT on the connections that it is given.
type Engine struct {
	options  Options
	mochi    *mqtt.Server
	rules    atomic.Pointer[rules]
	serial   atomic.Uint64
	refusals stats.Refusals
	room     packetRoom
	added    atomic.Pointer[added] // nil until AddHook
	inline   inline
	decoders sync.Pool // of *decoder
}

// New returns an engine. It needs Close only after AddHook, Publish or Subscribe.
func New(options Options) (*Engine, error) {
	capabilities := mqtt.NewDefaultServerCapabilities()
	capabilities.MaximumClientWritesPending = 0 // a channel for each client, which nothing uses
	capabilities.MaximumMessageExpiryInterval = 0
	capabilities.ReceiveMaximum = receiveMaximum
	// mochi's Serve is never called: its listeners and its sweeps of sessions,
	// wills and retained messages have no work here.
	server := mqtt.New(&mqtt.Options{Capabilities: capabilities, ClientNetReadBufferSize: 256, Logger: logs.Slog(options.Log)})
	if err := server.AddHook(new(hook), nil); err != nil {
		return nil, fmt.Errorf("add the mochi hook: %w", err)
	}
	e := &Engine{options: options, mochi: server}
	e.room.packets, e.room.buffers = options.PacketMemory, options.PacketMemory.Fraction(1, 4)
	e.room.readAhead = options.PacketMemory.Fraction(3, 8) // which leaves room for the largest packet
	e.inline.init(e)
	return e, nil
}

// connectionSeverity is the level at which clients' coming and going is logged.
func (e *Engine) connectionSeverity() zerolog.Level {
	if e.options.LogConnections {
		return zerolog.InfoLevel
	}
	return zerolog.DebugLevel
}

// Serve is the handler of a transport.Listener. It runs one connection until that or ctx ends.
func (e *Engine) Serve(ctx context.Context, link *transport.Conn) {
	c := newConn(ctx, e, link)
	c.unwatch = context.AfterFunc(ctx, func() { c.kick(&wire.Fault{Code: wire.ShuttingDown, Reason: "the broker is stopping"}) })
	c.run(c.handshake())
}
