package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/priomq/priomq/internal/settings/textfile"
)

const (
	maxTokenFile = 4 << 10

	// The dashboard's only way out is to the broker's WebSocket listeners.
	contentPolicy = "default-src 'self'; connect-src 'self' ws: wss:; object-src 'none'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)

// Settings are what a reload can change.
type Settings struct {
	Token string      // empty if none is needed
	TLS   *tls.Config // or nil
	// IsLoopback tells which host names are answered while there is no token.
	IsLoopback  func(host string) bool
	PriorityKey string
	// HasLogins tells that clients log in, by a password or a certificate.
	HasLogins bool
}

// ReadToken returns the token in a file. Its errors never quote the content.
func ReadToken(path string) (string, error) {
	text, err := textfile.Read(path, maxTokenFile)
	if err != nil {
		return "", err
	}
	return ParseToken(path, text)
}

// ParseToken returns the token in text, which came from the named place.
func ParseToken(place, text string) (string, error) {
	token := strings.TrimSpace(text)
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf(`%s: a token is one line of ASCII text; make one with "openssl rand -hex 32"`, place)
	}
	return token, nil
}

// guard keeps other sites' pages out. Such a page either names its origin, or has
// pointed a name of its own at this machine, which then shows as the host.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")

		settings, host := s.settings.Load(), (&url.URL{Host: r.Host}).Hostname()
		switch origin := r.Header.Get("Origin"); {
		case settings.Token == "" && !settings.IsLoopback(host):
			s.refuse(w, r, http.StatusForbidden, fmt.Sprintf("the host %.100q is not loopback; use 127.0.0.1, or set admin.token_file", host))
		case origin != "" && !isOriginOf(origin, r.Host):
			s.refuse(w, r, http.StatusForbidden, fmt.Sprintf("pages from %.100q may not use this server; a proxy must pass the Host header on", origin))
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func isOriginOf(origin, host string) bool {
	page, err := url.Parse(origin)
	return err == nil && page.Host != "" && strings.EqualFold(page.Host, host)
}

// private asks for the token, if there is one.
func (s *Server) private(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if token := s.settings.Load().Token; token != "" && !bears(r, token) {
			w.Header().Set("WWW-Authenticate", `Bearer realm="priomq"`)
			s.refuse(w, r, http.StatusUnauthorized, "the token is missing or wrong; send the one in admin.token_file as a Bearer token")
			return
		}
		next.ServeHTTP(w, r)
	})
}

// privileged is private for the routes that read payloads, publish or delete.
func (s *Server) privileged(next http.HandlerFunc) http.Handler {
	return s.private(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.permits(w, r, "reading, publishing or deleting messages") {
			next(w, r)
		}
	}))
}

// permits answers the request itself if it may not do a deed. A browser names no origin
// when a page embeds or links to a URL, but tells in Sec-Fetch-Site that it is another's.
func (s *Server) permits(w http.ResponseWriter, r *http.Request, deed string) bool {
	switch site := r.Header.Get("Sec-Fetch-Site"); {
	case site != "" && site != "same-origin" && site != "none":
		s.refuse(w, r, http.StatusForbidden, deed+" is not for other web pages")
	case !s.mayHandleMessages(r):
		s.refuse(w, r, http.StatusForbidden, "this broker has logins or access rules, so "+deed+" takes a token; set admin.token_file")
	default:
		return true
	}
	return false
}

// mayHandleMessages keeps the API from being a way around the logins and the access rules.
// The router's policy knows of access files, and of an embedding program's hooks.
func (s *Server) mayHandleMessages(r *http.Request) bool {
	settings := s.settings.Load()
	if settings.Token != "" {
		return bears(r, settings.Token)
	}
	return !settings.HasLogins && !s.sources.Router.Policy().Owned
}

// bears compares digests, so that the time it takes does not tell the token's length either.
func bears(r *http.Request, token string) bool {
	scheme, offered, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(strings.TrimSpace(offered))), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}

func (s *Server) refuse(w http.ResponseWriter, r *http.Request, status int, cause string) {
	if s.refusals.Allow() {
		s.log.Warn().Str("remote", r.RemoteAddr).Str("cause", cause).Msg("admin request refused")
	}
	fail(w, status, "%s", cause)
}
