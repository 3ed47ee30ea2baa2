package admin

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"sync"
	"time"
)

const (
	tryPath = "/api/v1/try"
	// trySocketPath takes a ticket in place of the token, as a browser cannot add a header to a WebSocket's handshake.
	trySocketPath = "/try/"

	// tryLife is how long the scratch broker outlives the start of the last race.
	tryLife = time.Minute
)

// scratch is a broker for the dashboard's "Try it". It has no port and shares nothing with the real one,
// so a race needs no listener or login, reaches no subscriber, and changes no figure.
type scratch struct {
	ticket string
	pipes  *pipeListener
	stop   *time.Timer
}

// tryouts holds the one scratch broker that all races share.
type tryouts struct {
	mu      sync.Mutex
	current *scratch // nil before the first
	running sync.WaitGroup
	ended   bool
}

// ticket starts the scratch broker or prolongs its life, which also ends with ctx.
func (t *tryouts) ticket(ctx context.Context, start func(net.Listener) (run func(context.Context) error, err error)) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended {
		return "", net.ErrClosed
	}
	if t.current != nil && t.current.stop.Stop() {
		t.current.stop.Reset(tryLife)
		return t.current.ticket, nil
	}
	pipes := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	run, err := start(pipes)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithCancel(ctx)
	t.current = &scratch{rand.Text(), pipes, time.AfterFunc(tryLife, cancel)}
	t.running.Go(func() {
		defer cancel()
		_ = run(ctx) // the page reports a connection that ends
	})
	return t.current.ticket, nil
}

// wait returns when the scratch broker has stopped, after its context has ended.
func (t *tryouts) wait() {
	t.mu.Lock()
	t.ended = true
	t.mu.Unlock()
	t.running.Wait()
}

func (s *Server) serveTry(ctx context.Context) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		ticket, err := s.tryouts.ticket(ctx, s.sources.Scratch)
		if err != nil {
			fail(w, http.StatusServiceUnavailable, "cannot start the scratch broker: %v", err)
			return
		}
		answer(w, http.StatusOK, map[string]string{"socket": trySocketPath[1:] + ticket})
	}
}

func (s *Server) serveTrySocket(w http.ResponseWriter, r *http.Request) {
	s.tryouts.mu.Lock()
	current := s.tryouts.current
	s.tryouts.mu.Unlock()
	if current == nil || subtle.ConstantTimeCompare([]byte(r.URL.Path), []byte(trySocketPath+current.ticket)) != 1 {
		fail(w, http.StatusNotFound, "no race has this ticket; start one from the dashboard")
		return
	}
	proxy := httputil.ReverseProxy{
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme, p.Out.URL.Host, p.Out.URL.Path, p.Out.URL.RawPath = "http", "scratch", "/", ""
			p.Out.Header.Del("Origin") // guard has checked it
		},
		Transport: &http.Transport{DialContext: current.pipes.dial, DisableKeepAlives: true},
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	proxy.ServeHTTP(w, r)
}

// pipeListener is a net.Listener whose connections are in memory.
type pipeListener struct {
	conns   chan net.Conn
	closed  chan struct{}
	closing sync.Once
}

func (l *pipeListener) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case l.conns <- far:
		return near, nil
	case <-l.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (*pipeListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }
