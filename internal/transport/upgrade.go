package transport

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/gorilla/websocket"

	"github.com/priomq/priomq/internal/mqtt/split"
	"github.com/priomq/priomq/internal/settings/units"
)

const (
	largestRequest    = 32 << 10
	subprotocolHeader = "Sec-Websocket-Protocol"
	// frameOverhead is the header of a WebSocket frame of up to 64 KiB.
	frameOverhead = 4
)

// subprotocols are in the order that the broker prefers.
var subprotocols = []string{split.Duplex, split.Subprotocol, "mqtt", "mqttv3.1"}

// The pool stays empty, as the library writes no messages; it only keeps each
// connection from getting a write buffer.
var noWriteBuffers sync.Pool

// upgrade makes the WebSocket handshake.
func (l *Listener) upgrade(c *Conn) error {
	reader := bufio.NewReader(io.LimitReader(c.stream, largestRequest))
	request, err := http.ReadRequest(reader)
	if IsHangUp(err) || errors.Is(err, errUnexpectedProxyHeader) {
		return err
	}
	if err != nil { // which quotes the input, and that may be a CONNECT with its password
		return errors.New("this is a WebSocket listener, and the client sent no HTTP request; use ws:// or wss://")
	}
	if lines := request.Header.Values(subprotocolHeader); len(lines) > 1 { // the library reads only the first
		request.Header.Set(subprotocolHeader, strings.Join(lines, ","))
	}
	response := &handshake{conn: c.stream, reader: reader}
	if status, err := l.checkRequest(request, c); err != nil {
		response.refuse(status, err)
		return err
	}
	upgrader := websocket.Upgrader{
		WriteBufferPool: &noWriteBuffers,
		Subprotocols:    subprotocols,
		CheckOrigin:     func(*http.Request) bool { return true }, // checkRequest has checked it
		Error:           func(_ http.ResponseWriter, _ *http.Request, status int, err error) { response.refuse(status, err) },
	}
	conn, err := upgrader.Upgrade(response, request, nil)
	if err != nil {
		return err
	}
	c.webSocket = newWebSocket(c, isFragile(request.Header))
	c.traits.Pings = l.options.Pacing && !c.webSocket.fragile
	c.traits.Overhead += frameOverhead
	if conn.Subprotocol() == split.Duplex {
		c.webSocket.labelled = &labelledReader{from: c.webSocket}
	}
	if c.traits.Split = conn.Subprotocol() == split.Subprotocol || c.webSocket.labelled != nil; c.traits.Split {
		c.traits.Overhead++
	}
	return nil
}

// checkRequest checks a request, and applies the rate that it asks for.
func (l *Listener) checkRequest(request *http.Request, c *Conn) (status int, err error) {
	path, offered := request.URL.Path, websocket.Subprotocols(request)
	switch {
	case l.options.Path != "/" && path != l.options.Path && path != "/":
		return http.StatusNotFound, fmt.Errorf("MQTT over WebSocket is at %s", l.options.Path)
	case !websocket.IsWebSocketUpgrade(request):
		return http.StatusUpgradeRequired, errors.New("this is an MQTT broker; connect with an MQTT client over WebSocket")
	case len(offered) > 0 && !slices.ContainsFunc(offered, func(name string) bool { return slices.Contains(subprotocols, name) }):
		return http.StatusBadRequest, errors.New("offer the WebSocket subprotocol mqtt")
	case !l.guard.Load().allows(request):
		return http.StatusForbidden, foreignPage(request.Header.Get("Origin"))
	}
	if query := request.URL.Query(); query.Has("rate") {
		rate, err := units.ParseRate(query.Get("rate"))
		if err != nil {
			return http.StatusBadRequest, fmt.Errorf("rate in the URL: %w", err)
		}
		if rate > 0 && (c.traits.Rate == 0 || rate < c.traits.Rate) {
			c.traits.Rate = rate
		}
	}
	return 0, nil
}

func foreignPage(origin string) error {
	fix := "list it in the listener's origins"
	if origin == "null" || origin == "file://" { // which cannot be listed, as any site can pose as such a page
		fix = "serve the page over HTTP, and do not open it as a file"
	}
	return fmt.Errorf("pages from %.100q may not connect; %s", origin, fix)
}

// allows tells whether the page that makes a request may connect. Some clients
// that are not browsers name the broker itself as their origin.
func (g *Guard) allows(request *http.Request) bool {
	origin := request.Header.Get("Origin")
	listed := slices.ContainsFunc(g.Origins, func(allowed string) bool {
		return allowed == "*" || strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	})
	if origin == "" || listed {
		return true
	}
	page, err := url.Parse(origin)
	switch {
	case err != nil:
		return false
	case g.LocalOnly: // the Host header proves nothing: any name can be made to point here
		address, err := netip.ParseAddr(page.Hostname())
		return err == nil && address.IsLoopback() || page.Hostname() == "localhost"
	default: // a browser would show its certificate for any page
		return len(g.Origins) == 0 && (g.TLS == nil || g.TLS.ClientCAs == nil) || strings.EqualFold(page.Host, request.Host)
	}
}

// handshake is as much of an HTTP server as the library's Upgrade needs.
type handshake struct {
	http.ResponseWriter // never called: refuse answers instead
	conn                net.Conn
	reader              *bufio.Reader
}

func (h *handshake) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return h.conn, bufio.NewReadWriter(h.reader, bufio.NewWriterSize(h.conn, 1)), nil
}

func (h *handshake) refuse(status int, cause error) {
	body := cause.Error() + "\n"
	response := http.Response{
		StatusCode: status, ProtoMajor: 1, ProtoMinor: 1, Close: true,
		Header: http.Header{
			"Content-Type": {"text/plain; charset=utf-8"}, "X-Content-Type-Options": {"nosniff"},
			"Sec-Websocket-Version": {"13"},
		},
		Body: io.NopCloser(strings.NewReader(body)), ContentLength: int64(len(body)),
	}
	_ = response.Write(h.conn)
}
