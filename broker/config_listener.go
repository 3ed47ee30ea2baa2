package broker

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/priomq/priomq/internal/transport/dial"
)

var defaultPorts = map[string]string{"mqtt": "1883", "mqtts": "8883", "ws": "8083", "wss": "8084"}

// endpoint is a listener's URL, taken apart.
type endpoint struct {
	scheme, address             string
	path                        string // empty for TCP, and at least "/" for WebSocket
	webSocket, secure, loopback bool
	unix                        bool // the address is a socket's path
}

func (l Listener) endpoint() endpoint {
	u, err := url.Parse(l.URL)
	if err != nil {
		return endpoint{}
	}
	if dial.IsUnix(u) && l.Socket == nil {
		return unixEndpoint(u)
	}
	e := endpoint{
		scheme: u.Scheme, address: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPorts[u.Scheme])),
		webSocket: u.Scheme == "ws" || u.Scheme == "wss", secure: u.Scheme == "mqtts" || u.Scheme == "wss",
		loopback: isLoopback(u.Hostname()),
	}
	if l.Socket != nil {
		e.address, e.loopback = socketAddress(l.Socket)
	}
	if e.webSocket {
		e.path = cmp.Or(u.Path, "/")
	}
	return e
}

// isLoopback looks no name up: what DNS says today must not decide who may
// connect without a login.
func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}

// listenerError explains why listener i could not be opened, with its place in
// the file.
func (c Config) listenerError(i int, err error) error {
	if c.Listeners[i].endpoint().unix {
		const fix = "choose a free path, in a folder that exists and that priomq may write to"
		return c.source.Errorf(listenerKey(i, "url"), "cannot listen on %s: %w; %s", c.Listeners[i].URL, err, fix)
	}
	err = c.listenError(listenerKey(i, "url"), "listeners", c.Listeners[i].URL, err)
	if errors.Is(err, syscall.EADDRINUSE) && c.defaultedListeners != nil {
		return fmt.Errorf("%w, or with priomq -p PORT", err)
	}
	return err
}

func (c Config) listenError(key, section, address string, err error) error {
	fix := fmt.Sprintf("stop the program that holds the port, or choose another address under %q in a config file", section)
	if opErr, ok := errors.AsType[*net.OpError](err); ok {
		err = opErr.Err // without the address, which the message already has
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok || errors.Is(err, syscall.EADDRNOTAVAIL) {
		fix = "use an address of this machine, or 0.0.0.0 for all of them"
	} else if errors.Is(err, syscall.EAFNOSUPPORT) {
		fix = "this machine has no IPv6, so use an IPv4 address"
	} else if errors.Is(err, os.ErrPermission) {
		fix = "choose a port above 1023, or give priomq the right to use this one"
	}
	return c.source.Errorf(key, "cannot listen on %s: %w; %s", address, err, fix)
}

func listenerKey(i int, key string) string {
	return fmt.Sprintf("listeners[%d].%s", i, key)
}

func (c Config) validateListeners() error {
	owners := map[string]int{}
	for i, listener := range c.Listeners {
		if key, err := listener.validate(); err != nil {
			return c.source.Errorf(listenerKey(i, key), "%w", err)
		}
		hostPort := listener.endpoint().address
		socket := fmt.Sprint(listener.ipVersion(), " ", hostPort)
		if owner, taken := owners[socket]; taken && !strings.HasSuffix(hostPort, ":0") {
			return c.source.Errorf(listenerKey(i, "url"), "%s is already taken by listeners[%d]; give each listener its own port", hostPort, owner)
		}
		owners[socket] = i
	}
	return nil
}

// validate returns the listener's first mistake, and the key that holds it.
func (l Listener) validate() (key string, err error) {
	if err := validateListenerURL(l.URL); err != nil {
		return "url", err
	}
	if key, err := l.validateSocket(); err != nil {
		return key, err
	}
	switch e := l.endpoint(); {
	case e.secure && (l.TLS.Cert == "" || l.TLS.Key == ""):
		return "tls", fmt.Errorf(`%s:// needs a certificate and its key; add "tls: {cert: server.crt, key: server.key}"`, e.scheme)
	case !e.secure && l.TLS != TLS{}:
		return "tls", fmt.Errorf("%s:// is not encrypted; write %[1]ss:// in the URL, or remove tls", e.scheme)
	case !e.webSocket && len(l.Origins) > 0:
		return "origins", errors.New("web pages connect only over WebSocket; move origins to a ws:// listener")
	}
	for i, origin := range l.Origins {
		if !validOrigin(origin) {
			return fmt.Sprintf("origins[%d]", i), fmt.Errorf(`%.80q is not an origin; write a scheme and a host with no path or final slash, as in https://app.example, or "*"`, origin)
		}
	}
	_, key, err = l.proxies()
	return key, err
}

func validateListenerURL(text string) error {
	const example = "write it like mqtt://127.0.0.1:1883 or ws://127.0.0.1:8083/mqtt"
	u, err := url.Parse(text)
	switch {
	case text == "":
		return errors.New("the URL is missing; " + example)
	case err == nil && dial.IsUnix(u):
		_, err = dial.SocketPath(u)
		return err
	case strings.Contains(text, "@"):
		// Not quoted, because it may hold a password.
		return errors.New("a listener's URL takes no user name or password; " + example)
	case err != nil || u.Host == "" || strings.Count(u.Host, ":") > 1 && u.Host[0] != '[':
		return fmt.Errorf("%.80q is not a listener's URL; %s", text, example)
	case defaultPorts[u.Scheme] == "":
		return fmt.Errorf("unknown scheme %.20q; %s", u.Scheme, example)
	case u.Port() != "" && !validPort(u.Port()):
		return fmt.Errorf("%.20s is not a port; use 1 to 65535, or 0 for any free one", u.Port())
	case u.RawQuery != "" || u.Fragment != "":
		return errors.New(`a listener's URL takes nothing after "?" or "#"; put options such as rate on their own keys`)
	case strings.HasPrefix(u.Scheme, "mqtt") && u.Path != "" && u.Path != "/":
		return fmt.Errorf("%s:// takes no path; remove %.40q, or use ws:// for WebSocket", u.Scheme, u.Path)
	}
	return nil
}

func validPort(port string) bool {
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil
}

func validOrigin(origin string) bool {
	u, err := url.Parse(origin)
	return origin == "*" || err == nil && u.Host != "" && strings.EqualFold(origin, u.Scheme+"://"+u.Host)
}
