package hooks

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	mqtt "github.com/mochi-mqtt/server/v2"
	mochidebug "github.com/mochi-mqtt/server/v2/hooks/debug"

	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

var (
	// storageEvents are those by which mochi reads a store back.
	storageEvents = map[byte]string{
		mqtt.StoredClients: "StoredClients", mqtt.StoredSubscriptions: "StoredSubscriptions", mqtt.StoredSysInfo: "StoredSysInfo",
		mqtt.StoredInflightMessages: "StoredInflightMessages", mqtt.StoredRetainedMessages: "StoredRetainedMessages",
	}
	// uncalledEvents belong to other parts of mochi that priomq has replaced.
	uncalledEvents = map[byte]string{
		mqtt.OnSysInfoTick: "OnSysInfoTick", mqtt.OnAuthPacket: "OnAuthPacket", mqtt.OnPacketEncode: "OnPacketEncode",
		mqtt.OnPacketProcessed: "OnPacketProcessed", mqtt.OnSelectSubscribers: "OnSelectSubscribers",
		mqtt.OnRetainPublished: "OnRetainPublished", mqtt.OnQosPublish: "OnQosPublish", mqtt.OnQosComplete: "OnQosComplete",
		mqtt.OnPacketIDExhausted: "OnPacketIDExhausted",
	}
	// bookkeeping are the events by which a storage hook fills its store.
	bookkeeping = []byte{
		mqtt.OnStarted, mqtt.OnStopped, mqtt.OnSessionEstablished, mqtt.OnDisconnect, mqtt.OnSubscribed, mqtt.OnUnsubscribed,
		mqtt.OnRetainMessage, mqtt.OnWillSent, mqtt.OnQosDropped, mqtt.OnClientExpired, mqtt.OnRetainedExpired,
	}
)

// added is the hooks of the program that embeds the broker. mochi's own type calls them, so their answers combine as in mochi.
type added struct {
	mqtt.Hooks
	engine   *Engine
	events   *events
	failures stats.Throttle
	provided atomic.Uint64 // a bit for each event

	mu      sync.Mutex
	clients map[string]*hooked // by id, for as long as the session lasts
}

// wants tells whether any hook provides an event. It asks none, so it is safe under a lock.
func (a *added) wants(event byte) bool { return a.provided.Load()>>event&1 == 1 }

// bystander is mochi's debug hook without its claim to logins and access. It provides every event, and so says no to both.
type bystander struct{ mqtt.Hook }

func (b bystander) Provides(event byte) bool {
	return event != mqtt.OnConnectAuthenticate && event != mqtt.OnACLCheck && b.Hook.Provides(event)
}

// AddHook is that of package broker. It must not run together with itself or with Close.
func (e *Engine) AddHook(hook mqtt.Hook, config any) error {
	if hook == nil {
		return errors.New("the hook is nil")
	}
	if _, isDebug := hook.(*mochidebug.Hook); isDebug {
		hook = bystander{hook}
	}
	uncalled, err := vetHook(hook)
	if err != nil {
		return err
	}
	log, a := logs.ForHooks(e.options.Log), e.added.Load()
	first := a == nil
	if first {
		a = &added{engine: e, clients: map[string]*hooked{}}
		a.Log = slog.New(slog.DiscardHandler) // mochi's lines hold whole packets
	}
	hook.SetOpts(log.With("hook", hook.ID()), &mqtt.HookOptions{Capabilities: new(*e.mochi.Options.Capabilities)})
	if err := a.Add(hook, config); err != nil {
		return err
	}
	for event := range mqtt.StoredSysInfo {
		if hook.Provides(event) {
			a.provided.Or(1 << event)
		}
	}
	if first {
		a.events = startEvents(a)
		e.options.Router.Observe(a)
		e.added.Store(a)
	}
	if uncalled != "" {
		e.options.Log.Warn().Str("hook", hook.ID()).Msg("priomq never calls these events of the hook: " + uncalled)
	}
	return nil
}

// vetHook names the events of a hook that are never called, and refuses one that has no other use.
func vetHook(hook mqtt.Hook) (uncalled string, err error) {
	stores := false
	for event := range storageEvents {
		stores = stores || hook.Provides(event)
	}
	var names []string
	useful := false
	for event := mqtt.OnSysInfoTick; event <= mqtt.StoredSysInfo; event++ {
		switch name := storageEvents[event] + uncalledEvents[event]; {
		case !hook.Provides(event):
		case name != "":
			names = append(names, name)
		case !stores || !slices.Contains(bookkeeping, event):
			useful = true
		}
	}
	switch uncalled = strings.Join(names, ", "); {
	case useful || uncalled == "":
		return uncalled, nil
	case stores:
		return "", fmt.Errorf("hook %q is for storage, and priomq never calls %s; leave it out, and set storage.path", hook.ID(), uncalled)
	default:
		return "", fmt.Errorf("hook %q provides only events that priomq never calls: %s; leave it out", hook.ID(), uncalled)
	}
}

// HooksGuard tells whether an added hook decides on logins or access.
func (e *Engine) HooksGuard() bool {
	a := e.added.Load()
	return a != nil && (a.wants(mqtt.OnConnectAuthenticate) || a.wants(mqtt.OnACLCheck))
}

// HooksLogIn tells whether an added hook decides on logins.
func (e *Engine) HooksLogIn() bool {
	a := e.added.Load()
	return a != nil && a.wants(mqtt.OnConnectAuthenticate)
}

// Started tells the added hooks that the broker serves.
func (e *Engine) Started() {
	if a := e.added.Load(); a != nil {
		_ = e.contain("", a.OnStarted)
	}
}

// Close ends what AddHook, Publish and Subscribe have begun, once all connections have ended.
func (e *Engine) Close(started bool) {
	a := e.added.Load()
	if a != nil {
		a.events.stop()
	}
	if a != nil && started {
		_ = e.contain("", a.OnStopped)
	}
	e.inline.close()
	if a == nil {
		return
	}
	for _, hook := range a.GetAll() {
		_ = e.contain("", func() {
			if err := hook.Stop(); err != nil {
				e.options.Log.Warn().Str("hook", hook.ID()).Err(err).Msg("the hook did not stop cleanly")
			}
		})
	}
}

var panicked = &wire.Fault{Code: wire.Unspecified, Reason: "internal error"}

// contain calls the program's code, and returns a fault if that panics.
func (e *Engine) contain(client string, call func()) (fault *wire.Fault) {
	defer func() {
		if cause := recover(); cause != nil {
			e.options.Log.Error().Str("client", client).Bytes("stack", debug.Stack()).Msgf("panic in a hook or a handler: %v", cause)
			fault = panicked
		}
	}()
	call()
	return nil
}
