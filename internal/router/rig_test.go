package router_test

import (
	"cmp"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

const high, low = 0, 1

var levels = []string{"high", "low"}

// tester is what testing.T and rapid.T have in common.
type tester interface {
	Helper()
	Cleanup(func())
	Fatalf(format string, args ...any)
}

func expectSame[T any](t tester, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// setup describes a node. A limit that is 0 is out of reach.
type setup struct {
	router.Limits
	queue      int64  // bytes, for each session and level
	folder     string // of the store; empty for none
	extension  router.Extension
	holdsWills bool
}

// node is a router with what a broker puts around it. It runs on fake time.
type node struct {
	*router.Router
	setup
	t       tester
	ledger  *stats.Ledger
	pool    *control.Pool
	disk    *store.Store
	clients []*client
}

func withNode(t *testing.T, s setup, test func(t *testing.T, n *node)) {
	synctest.Test(t, func(t *testing.T) { test(t, startNode(t, s)) })
}

func startNode(t tester, s setup) *node {
	const plenty = 1 << 20
	s.Connections, s.OfflineSessions = cmp.Or(s.Connections, plenty), cmp.Or(s.OfflineSessions, plenty)
	s.Subscriptions, s.TopicDepth = cmp.Or(s.Subscriptions, plenty), cmp.Or(s.TopicDepth, plenty)
	s.Retained, s.queue = cmp.Or(s.Retained, plenty), cmp.Or(s.queue, plenty)

	n := &node{setup: s, t: t, ledger: stats.New(levels, zerolog.Nop())}
	n.pool = control.NewPool([]control.Level{{Queue: s.queue}, {Queue: s.queue}}, 64*plenty, s.Retained, n.ledger)
	n.Router = router.New(s.Limits, n.pool, n.ledger)
	n.SetPolicy(policy(nil))
	if s.extension != nil {
		n.Extend(s.extension)
	}
	if s.holdsWills {
		n.HoldWills()
	}
	if s.folder != "" {
		disk, contents, err := store.Open(store.Options{Folder: s.folder, Levels: levels, MaxSize: 64 * plenty, MaxSession: plenty, Log: zerolog.Nop()})
		must(t, err)
		n.disk = disk
		n.Restore(disk, contents, func() {})
	}
	t.Cleanup(n.stop)
	return n
}

// stop disconnects the clients, who leave no wills.
func (n *node) stop() {
	for _, c := range n.clients {
		c.disconnect()
	}
	n.Close()
	if n.disk != nil {
		must(n.t, n.disk.Close())
		n.disk = nil
	}
}

func (n *node) restart() *node {
	n.stop()
	return startNode(n.t, n.setup)
}

// crash stops the node, and returns a setup with its store as it was just before.
func (n *node) crash(t *testing.T) setup {
	must(t, n.Sync())
	synctest.Wait()
	after := n.setup
	after.folder = t.TempDir()
	must(t, os.CopyFS(after.folder, os.DirFS(n.folder)))
	n.stop()
	return after
}

func (n *node) dropped(reason stats.Reason) int64 {
	return n.ledger.Levels[high].Dropped[reason].Load() + n.ledger.Levels[low].Dropped[reason].Load()
}

// locked runs a step with the sessions locked, as a Directory does.
func (n *node) locked(step func(router.Table)) {
	table := n.Lock()
	defer table.Unlock()
	step(table)
}

// sleep lets time pass, and all that is then due happen.
func sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func readACL(t *testing.T, rules string) *auth.ACL {
	path := filepath.Join(t.TempDir(), "acl")
	must(t, os.WriteFile(path, []byte(rules), 0o600))
	acl, err := auth.ReadACL(path)
	must(t, err)
	return acl
}

// policy returns one that limits nobody's level.
func policy(acl *auth.ACL) router.Policy {
	return router.Policy{ACL: acl, Ceiling: func(_, _ string) int { return high }}
}

func msg(topic, payload string) message.Message {
	return message.Message{Topic: topic, Payload: []byte(payload), QoS: 1, Level: low}
}

func retain(m message.Message) message.Message {
	m.Retain = true
	return m
}

func urgent(m message.Message) message.Message {
	m.Level = high
	return m
}

func atQoS(qos byte, m message.Message) message.Message {
	m.QoS = qos
	return m
}

// from returns a message as it arrives from a sender now.
func from(sender string, m message.Message) *message.Message {
	m.Sender, m.Received = sender, time.Now()
	return &m
}

func clean(id string) router.Hello { return router.Hello{ID: id, CleanStart: true} }

func persistent(id string) router.Hello { return router.Hello{ID: id, Expiry: router.Forever} }

// withWill adds a will whose payload is the client id, on the topic "will".
func withWill(hello router.Hello, delay uint32) router.Hello {
	hello.Will = &router.Will{Message: *from(hello.ID, msg("will", hello.ID)), Delay: delay}
	return hello
}

func codeOf(refusal *wire.Fault) wire.Code {
	if refusal == nil {
		return wire.Success
	}
	return refusal.Code
}
