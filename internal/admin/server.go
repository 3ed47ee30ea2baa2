// Package admin is the HTTP server for operators: health checks, metrics, a JSON
// API and the dashboard. It reads what the broker keeps anyway, and only when
// asked, so it adds nothing to the cost of a message that nobody watches.
package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/admin/dashboard"
	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/cluster/replica"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

const (
	maxConnections = 1024
	// maxHeader has room for the longest client id, with every byte escaped.
	maxHeader = 256 << 10

	readTimeout  = 10 * time.Second
	writeTimeout = 30 * time.Second
	idleTimeout  = 90 * time.Second
)

// Sources are the parts of a broker that the server reports on.
type Sources struct {
	Router      *router.Router
	Inventory   router.Inventory
	Ledger      *stats.Ledger
	Pool        *control.Pool
	Store       *store.Store // nil without storage
	QueueMemory int64        // the size of Pool
	Listeners   []string
	Bridges     func() []BridgeSource // a reload changes them
	Node        *mesh.Node            // nil without a cluster
	Replica     *replica.Replica      // nil without voters
	Publisher   Publisher
	// Scratch makes a broker that serves MQTT over WebSocket on a listener, to anyone.
	Scratch func(net.Listener) (run func(context.Context) error, err error)
	IsLevel func(label string) bool
}

// Server answers operators on one address.
type Server struct {
	listener net.Listener
	log      zerolog.Logger
	settings atomic.Pointer[Settings]
	commits  prometheus.Histogram
	refusals stats.Throttle

	// Set by Serve.
	sources          Sources
	started          time.Time
	backlogs         surveyor
	groups           roster
	walking, reading turn // for requests that go through the sessions or the retained messages, and through a backlog
	tryouts          tryouts
	watches          atomic.Int32
}

// Listen binds the address.
func Listen(address string, log zerolog.Logger) (*Server, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	return &Server{listener: listener, log: log, commits: newCommitHistogram()}, nil
}

// Port returns the port that was bound.
func (s *Server) Port() int { return s.listener.Addr().(*net.TCPAddr).Port }

// Close releases the address. Serve does so itself.
func (s *Server) Close() { _ = s.listener.Close() }

// Apply must be called before Serve. Later calls hold for new requests and
// handshakes, and cannot turn TLS on or off.
func (s *Server) Apply(settings Settings) { s.settings.Store(&settings) }

// Committed records how long a write to the store took.
func (s *Server) Committed(took time.Duration) { s.commits.Observe(took.Seconds()) }

// Serve answers requests until ctx ends.
func (s *Server) Serve(ctx context.Context, sources Sources) {
	s.sources, s.started = sources, time.Now()
	s.backlogs.sessions, s.backlogs.levels = sources.Inventory.Sessions(), sources.Ledger.Levels
	s.walking, s.reading = make(turn, 1), make(turn, 1)
	s.groups.walk = sources.Router.Groups().Status
	s.groups.node, _ = sources.nodes()
	listener := netutil.LimitListener(s.listener, maxConnections)
	if s.settings.Load().TLS != nil {
		listener = tls.NewListener(listener, &tls.Config{
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.settings.Load().TLS, nil },
		})
	}
	server := &http.Server{
		Handler: s.guard(s.routes(ctx)), MaxHeaderBytes: maxHeader, ErrorLog: log.New(&complaints{log: s.log}, "", 0),
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
	}
	defer s.tryouts.wait()
	context.AfterFunc(ctx, func() { _ = server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		s.log.Error().Err(err).Msg("the admin server has stopped")
	}
}

func (s *Server) routes(ctx context.Context) http.Handler {
	routes := http.NewServeMux()
	routes.Handle("/", only(http.MethodGet, http.FileServerFS(dashboard.Files).ServeHTTP))
	routes.Handle("/healthz", only(http.MethodGet, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }))
	routes.Handle("/readyz", only(http.MethodGet, s.serveReadiness))
	routes.Handle("/metrics", s.private(only(http.MethodGet, s.metrics().ServeHTTP)))
	routes.Handle("/api/", s.private(http.HandlerFunc(serveUnknown)))
	routes.Handle(totalsPath, s.private(only(http.MethodGet, s.serveTotals)))
	routes.Handle(backupPath, s.private(only(http.MethodGet, s.serveBackup)))
	routes.Handle(clusterPath, s.private(only(http.MethodGet, s.clustered(s.serveCluster))))
	routes.Handle(membersPath, s.private(only(http.MethodDelete, s.clustered(s.serveMemberRemoval))))
	routes.Handle(groupsPath, s.private(only(http.MethodGet, s.serveGroups)))
	routes.Handle(sessionsPath, s.private(only(http.MethodGet, s.serveSessions)))
	routes.Handle(sessionsPath+"/", s.private(http.HandlerFunc(s.routeSession)))
	routes.Handle(retainedPath, s.privileged(s.walking.take(getOrDelete(s.serveRetained, s.serveRetainedDeletion))))
	routes.Handle(treePath, s.privileged(only(http.MethodGet, s.walking.take(s.serveTree))))
	routes.Handle(watchPath, s.privileged(only(http.MethodGet, s.serveWatch)))
	routes.Handle(publishPath, s.privileged(only(http.MethodPost, s.servePublish)))
	routes.Handle(tryPath, s.private(only(http.MethodPost, s.serveTry(ctx))))
	routes.Handle(trySocketPath, only(http.MethodGet, s.serveTrySocket))
	return routes
}

func (s *Server) serveReadiness(w http.ResponseWriter, _ *http.Request) {
	if !s.storageHealthy() {
		http.Error(w, "the store cannot write to its disk", http.StatusServiceUnavailable)
		return
	}
	replication := s.sources.replication()
	if trouble := replication.trouble(); trouble != "" {
		http.Error(w, trouble+"\n"+replication.String(), http.StatusServiceUnavailable)
		return
	}
	if fmt.Fprintln(w, "ok"); replication != nil {
		fmt.Fprintln(w, replication)
	}
	// Still ready: taking the broker out of service would spread the harm to all its clients.
	if disk := s.sources.Store; disk != nil && disk.Damaged() > 0 {
		fmt.Fprintf(w, "damaged records or pages of the store were skipped: %d\n", disk.Damaged())
	}
}

func (s *Server) storageHealthy() bool {
	from := s.sources
	return (from.Store == nil || from.Store.Healthy()) && (from.Replica == nil || from.Replica.Healthy())
}

// complaints takes what net/http logs, which any peer can provoke with a bad handshake.
type complaints struct {
	log   zerolog.Logger
	lines stats.Throttle
}

func (c *complaints) Write(line []byte) (int, error) {
	if c.lines.Allow() {
		c.log.Warn().Str("error", strings.TrimSpace(string(line))).Msg("an admin connection failed")
	}
	return len(line), nil
}
