package pubsub

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/priomq/priomq/internal/transport/dial"
	"github.com/priomq/priomq/internal/transport/wsclient"
)

const (
	probeTime = 2 * time.Second
	// probeRequest asks for a WebSocket, as Mosquitto's WebSocket port hangs up on any other request.
	probeRequest = "GET /mqtt HTTP/1.1\r\nHost: %s\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n" +
		"Sec-WebSocket-Protocol: mqtt\r\nSec-WebSocket-Key: cHJpb21xIHBvcnQgdGVzdA==\r\n\r\n"
)

// CheckScheme follows a failed connection. It asks the port what it speaks, and returns
// an error that says so if that is not the URL's scheme, or else nil.
func CheckScheme(ctx context.Context, broker *url.URL, failure error) error {
	network, isNetwork := errors.AsType[*net.OpError](failure)
	if dial.IsUnix(broker) || ctx.Err() != nil || isNetwork && network.Op == "dial" || errors.As(failure, new(*dial.Refusal)) || viaProxy(broker) {
		return nil
	}
	if errors.As(failure, new(*tls.CertificateVerificationError)) { // which comes first, whatever else is wrong
		return nil
	}
	address := dial.Address(broker)
	secure, web, known := probe(ctx, address)
	if !known {
		return nil
	}
	tcpScheme, webScheme, protocol := "mqtt", "ws", "HTTP"
	if secure {
		tcpScheme, webScheme, protocol = "mqtts", "wss", "HTTPS"
	}
	switch {
	case web && !dial.IsWebSocket(broker):
		return fmt.Errorf("%s is an %s port, so the URL's scheme %s:// is wrong for it; give the broker's MQTT port, or for WebSocket use --url %s://%s/mqtt",
			address, protocol, broker.Scheme, webScheme, address)
	case web && secure != dial.IsTLS(broker):
		return fmt.Errorf("%s %s, so the URL's scheme %s:// is wrong for it; use %s://", address, speaksTLS(secure), broker.Scheme, webScheme)
	case web && wsclient.IsNoEndpoint(failure):
		return fmt.Errorf("%w; %s is an %s port, so check that the port and the path are those of the broker's WebSocket listener", failure, address, protocol)
	case !web && dial.IsWebSocket(broker): // a port that wants a PROXY header hangs up too
		return fmt.Errorf("%s hangs up on HTTP and WebSocket, so the URL's scheme %s:// is probably wrong for it; try --url %s://%s", address, broker.Scheme, tcpScheme, address)
	case secure != dial.IsTLS(broker):
		return fmt.Errorf("%s %s, so the URL's scheme %s:// is probably wrong for it; try --url %s://%s", address, speaksTLS(secure), broker.Scheme, tcpScheme, address)
	}
	return nil
}

func speaksTLS(secure bool) string {
	if secure {
		return "speaks TLS"
	}
	return "does not speak TLS"
}

// viaProxy tells whether the connection went through an HTTP proxy, which a probe would not.
func viaProxy(broker *url.URL) bool {
	target := url.URL{Scheme: map[string]string{"ws": "http", "wss": "https"}[broker.Scheme], Host: broker.Host}
	proxy, err := http.ProxyFromEnvironment(&http.Request{URL: &target})
	return proxy != nil || err != nil
}

// probe tells whether a port speaks TLS, and HTTP. An MQTT broker hangs up on an HTTP request.
// After silence or a TLS alert, the answer is not known.
func probe(ctx context.Context, address string) (secure, web, known bool) {
	ctx, cancel := context.WithTimeout(ctx, 2*probeTime)
	defer cancel()
	plain := &net.Dialer{Timeout: probeTime}
	anyServer := &tls.Config{InsecureSkipVerify: true} //nolint:gosec // Nothing is sent or trusted.
	conn, err := (&tls.Dialer{NetDialer: plain, Config: anyServer}).DialContext(ctx, "tcp", address)
	if secure = err == nil; !secure && !isAlert(err) {
		conn, err = plain.DialContext(ctx, "tcp", address)
	}
	if err != nil {
		return false, false, false
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(probeTime))
	_, _ = fmt.Fprintf(conn, probeRequest, address) // the read reports any failure
	start := make([]byte, len("HTTP/"))
	_, err = io.ReadFull(conn, start)
	return secure, string(start) == "HTTP/", !errors.Is(err, os.ErrDeadlineExceeded) && !isAlert(err)
}

func isAlert(err error) bool {
	failed, ok := errors.AsType[*net.OpError](err)
	return ok && failed.Op == "remote error"
}
