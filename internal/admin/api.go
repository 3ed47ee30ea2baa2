package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/priomq/priomq/internal/cluster/replica"
	"github.com/priomq/priomq/internal/router"
)

const (
	totalsPath   = "/api/v1/totals"
	sessionsPath = "/api/v1/sessions"
	groupsPath   = "/api/v1/groups"

	defaultLimit = 100
	// MaxLimit is the most sessions, groups or members that one page holds.
	MaxLimit = 1000
)

// problem is the body of every error.
type problem struct {
	Error string `json:"error"`
}

func (s *Server) serveTotals(w http.ResponseWriter, _ *http.Request) {
	t := s.totals()
	t.RetainedSys = int64(len(s.retained(sysFilter))) // no metric needs this walk
	answer(w, http.StatusOK, t)
}

func (s *Server) serveSessions(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	offset, limit := q.span("offset", "limit")
	switch search, subscribers := q.Get("search"), q.flag("subscribers"); {
	case !q.valid(w):
	case search != "":
		found := surveyor{sessions: matching(s.backlogs.sessions, search), levels: s.backlogs.levels}
		s.walking.take(func(w http.ResponseWriter, _ *http.Request) {
			answer(w, http.StatusOK, found.page(offset, limit, subscribers))
		})(w, r)
	default:
		answer(w, http.StatusOK, s.backlogs.page(offset, limit, subscribers))
	}
}

func (s *Server) serveGroups(w http.ResponseWriter, r *http.Request) {
	q := newQuery(r)
	offset, limit := q.span("offset", "limit")
	if memberOffset, members := q.span("member_offset", "member_limit"); q.valid(w) {
		answer(w, http.StatusOK, s.groups.page(offset, limit, memberOffset, members))
	}
}

// query reads a request's parameters, and remembers a mistake in them.
type query struct {
	url.Values
	raw     string
	mistake error
}

func newQuery(r *http.Request) query { return query{Values: r.URL.Query(), raw: r.URL.RawQuery} }

// written returns a parameter as it is in the URL.
func (q *query) written(name string) string {
	for pair := range strings.SplitSeq(q.raw, "&") {
		if value, found := strings.CutPrefix(pair, name+"="); found {
			return value
		}
	}
	return ""
}

func (q *query) span(offsetName, limitName string) (offset, limit int) {
	return q.wholeNumber(offsetName, 0, math.MaxInt32/4), q.wholeNumber(limitName, defaultLimit, MaxLimit)
}

func (q *query) wholeNumber(name string, fallback, most int) int {
	text := q.Get(name)
	if text == "" {
		return fallback
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 || n > most {
		q.reject("%s: %.40q is not a whole number from 0 to %d", name, text, most)
	}
	return n
}

func (q *query) flag(name string) bool {
	yes, err := strconv.ParseBool(q.Get(name))
	if err != nil && q.Has(name) {
		q.reject("%s: %.40q is neither true nor false", name, q.Get(name))
	}
	return yes
}

func (q *query) reject(format string, args ...any) { q.mistake = fmt.Errorf(format, args...) }

// valid answers the request itself if it is not.
func (q *query) valid(w http.ResponseWriter) bool {
	if q.mistake != nil {
		fail(w, http.StatusBadRequest, "%v", q.mistake)
	}
	return q.mistake == nil
}

// routeSession takes the path apart itself, because no wildcard of a ServeMux
// matches the id "/". An id in the query wins, because browsers and proxies
// rewrite a path that holds "." or "..", even escaped.
func (s *Server) routeSession(w http.ResponseWriter, r *http.Request) {
	segment, action, _ := strings.Cut(strings.TrimPrefix(r.URL.EscapedPath(), sessionsPath+"/"), "/")
	id, _ := url.PathUnescape(segment) // EscapedPath is always well formed
	if q := r.URL.Query(); q.Has("id") {
		id = q.Get("id")
	}
	r.SetPathValue("id", id)
	switch action {
	case "":
		getOrDelete(s.serveSession, s.serveRemoval)(w, r)
	case "subscriptions":
		only(http.MethodGet, s.serveSubscriptions)(w, r)
	case "backlog":
		only(http.MethodGet, s.reading.take(s.serveBacklog))(w, r)
	case "disconnect":
		only(http.MethodPost, s.serveDisconnect)(w, r)
	default:
		serveUnknown(w, r)
	}
}

func (s *Server) serveSession(w http.ResponseWriter, r *http.Request) {
	var status router.SessionStatus
	if id := r.PathValue("id"); !s.sources.Inventory.Session(id, &status) {
		s.failNoSession(w, id)
		return
	}
	answer(w, http.StatusOK, newSession(&status, s.sources.Ledger.Levels))
}

func (s *Server) serveDisconnect(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	if !s.sources.Router.Disconnect(id) {
		fail(w, http.StatusNotFound, "no client with the id %.100q is connected", id)
		return
	}
	s.log.Info().Str("client", id).Str("operator", r.RemoteAddr).Msg("an operator disconnected a client")
	answer(w, http.StatusOK, Disconnection{id})
}

func (s *Server) serveRemoval(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	if !s.permits(w, r, "removing a session") {
		return
	}
	if router.IsOwn(id) {
		fail(w, http.StatusConflict, "%.100q is the broker's own; remove its bridge or node from the configuration", id)
		return
	}
	q := newQuery(r)
	onlyOffline := q.flag("offline")
	if !q.valid(w) {
		return
	}
	if onlyOffline && s.connected(id) {
		fail(w, http.StatusConflict, "%.100q is connected; stop the client first", id)
		return
	}
	found, err := s.sources.Inventory.Remove(id)
	if errors.Is(err, replica.ErrUnconfirmed) {
		fail(w, http.StatusServiceUnavailable, "%v", err)
		return
	}
	if !found {
		s.failNoSession(w, id)
		return
	}
	s.log.Info().Str("client", id).Str("operator", r.RemoteAddr).Msg("an operator removed a session")
	if err != nil {
		fail(w, http.StatusServiceUnavailable, "the session has ended, but the disk cannot be written, so a restart may bring it back")
		return
	}
	answer(w, http.StatusOK, Removal{id})
}

func (s *Server) connected(id string) bool {
	var status router.SessionStatus
	return s.sources.Inventory.Session(id, &status) && status.Online || s.sources.Replica != nil && s.sources.Replica.NodeOf(id) != ""
}

// Removal confirms that a session has ended.
type Removal struct {
	ID string `json:"removed"`
}

// Disconnection confirms that a client's connection was ended.
type Disconnection struct {
	ID string `json:"disconnected"`
}

func serveUnknown(w http.ResponseWriter, r *http.Request) {
	fail(w, http.StatusNotFound, "nothing is at %.100q; the API has %s, %s, %s, %s, %s, %s and %s, and a / in a client id is written %%2F",
		r.URL.Path, totalsPath, sessionsPath, retainedPath, watchPath, publishPath, groupsPath, clusterPath)
}

// only stands in for the method in a ServeMux pattern, whose refusal is not JSON.
func only(method string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != method && (r.Method != http.MethodHead || method != http.MethodGet) {
			w.Header().Set("Allow", method)
			fail(w, http.StatusMethodNotAllowed, "use %s here", method)
			return
		}
		next(w, r)
	}
}

func getOrDelete(get, remove http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch r.Method {
		case http.MethodGet, http.MethodHead:
			get(w, r)
		case http.MethodDelete:
			remove(w, r)
		default:
			w.Header().Set("Allow", "GET, DELETE")
			fail(w, http.StatusMethodNotAllowed, "use GET or DELETE here")
		}
	}
}

func fail(w http.ResponseWriter, status int, format string, args ...any) {
	answer(w, status, problem{fmt.Sprintf(format, args...)})
}

func answer(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the caller has left
}
