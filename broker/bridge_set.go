package broker

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/bridge"
)

// bridgeSet is the bridges that are open. A reload changes it while they run.
type bridgeSet struct {
	open atomic.Pointer[[]*openBridge] // in the order of the config

	mu      sync.Mutex // held through a change
	running bool
	ended   bool
}

// openBridge is a bridge that holds its sessions.
type openBridge struct {
	*bridge.Bridge
	config Bridge
	cancel context.CancelFunc // nil until it runs
	done   chan struct{}
}

func (s *bridgeSet) list() []*openBridge {
	if open := s.open.Load(); open != nil {
		return *open
	}
	return nil
}

func (s *bridgeSet) sources() (sources []admin.BridgeSource) {
	for _, o := range s.list() {
		far, _, _ := strings.Cut(o.config.URL, "?") // the query may hold a token
		sources = append(sources, admin.BridgeSource{Bridge: o.Bridge, Name: o.config.Name, URL: far})
	}
	return sources
}

func (o *openBridge) start(parent context.Context) {
	if o.cancel != nil {
		return
	}
	ctx, cancel := context.WithCancel(parent)
	o.cancel, o.done = cancel, make(chan struct{})
	go func() {
		defer close(o.done)
		o.Run(ctx)
	}()
}

// closeBridges returns when the bridges have left their sessions, which go on queueing.
func closeBridges(bridges []*openBridge) {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	for _, o := range bridges {
		o.start(ended) // one that never ran only leaves
		o.cancel()
	}
	for _, o := range bridges {
		<-o.done
	}
}

// setBridges makes the open bridges those of c. A changed one is closed, and opened again on the same sessions.
func (b *Broker) setBridges(c Config) (err error) {
	s := &b.bridges
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return nil
	}
	if err := c.repeatedInRoute(); err != nil {
		b.log.Warn().Msg(err.Error())
	}
	next, outdated := make([]*openBridge, len(c.Bridges)), []*openBridge(nil)
	for _, o := range s.list() {
		if i := slices.IndexFunc(c.Bridges, func(config Bridge) bool { return reflect.DeepEqual(config, o.config) }); i >= 0 {
			next[i] = o
		} else {
			outdated = append(outdated, o)
			b.log.Info().Str("bridge", o.config.Name).Msg("bridge stops, as it is changed or removed")
		}
	}
	closeBridges(outdated) // all first, as a new one may take an old one's client id
	for i, config := range c.Bridges {
		if next[i] != nil {
			continue
		}
		opened, failure := b.newBridge(config)
		if failure != nil {
			err = errors.Join(err, c.source.Errorf(fmt.Sprintf("bridges[%d].out", i), "%w", failure))
			continue
		}
		if next[i] = (&openBridge{Bridge: opened, config: config}); s.running {
			next[i].start(context.Background())
		}
	}
	s.open.Store(new(slices.DeleteFunc(next, func(o *openBridge) bool { return o == nil })))
	if err == nil {
		b.retireBridges()
	}
	return err
}

func (b *Broker) retireBridges() {
	for _, id := range b.router.Retire(bridge.SessionPrefix) {
		b.log.Warn().Str("bridge", strings.TrimPrefix(id, bridge.SessionPrefix)).
			Msg("this bridge is no longer in the config, and has messages waiting; they are kept for a week, in case it is put back")
	}
}

// runBridges keeps the bridges connected, with those that a reload adds, until ctx ends.
func (b *Broker) runBridges(ctx context.Context) {
	s := &b.bridges
	s.mu.Lock()
	s.running = true
	for _, o := range s.list() {
		o.start(context.WithoutCancel(ctx))
	}
	s.mu.Unlock()

	<-ctx.Done()
	b.endBridges()
}

func (b *Broker) endBridges() {
	s := &b.bridges
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	closeBridges(s.list())
}
