// Package dial connects to any broker. Dialer opens mqtt://, mqtts://, ws://, wss:// and unix://
// as a stream of MQTT bytes, and Client speaks MQTT 5 on one. A bridge takes only the
// stream and the CONNECT packet, as its dispatcher writes all else.
package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/transport/wsclient"
)

const timeout = 30 * time.Second

var defaultPorts = map[string]string{"mqtt": "1883", "mqtts": "8883", "ws": "80", "wss": "443"}

// Parse checks a broker's URL. Its errors do not repeat the URL, which may hold a password.
func Parse(brokerURL string) (*url.URL, error) {
	const example = "write it like mqtt://host:1883, mqtts://host:8883, ws://host:8083/mqtt or wss://host/mqtt"
	u, err := url.Parse(brokerURL)
	switch {
	case err == nil && IsUnix(u):
		if _, err := SocketPath(u); err != nil {
			return nil, err
		}
		return u, nil
	case err != nil || u.Hostname() == "" || strings.Count(u.Host, ":") > 1 && u.Host[0] != '[':
		return nil, errors.New("not a broker's URL; " + example)
	case defaultPorts[u.Scheme] == "":
		return nil, fmt.Errorf("unknown scheme %.20q; %s", u.Scheme, example)
	case !IsWebSocket(u) && (u.Path != "" && u.Path != "/" || u.RawQuery != ""):
		return nil, fmt.Errorf("%s:// takes no path or query; those are for ws:// and wss://", u.Scheme)
	}
	if number, err := strconv.ParseUint(port(u), 10, 16); err != nil || number == 0 {
		return nil, fmt.Errorf("%.20s is not a port; use 1 to 65535", u.Port())
	}
	return u, nil
}

// IsTLS tells whether a URL's scheme is an encrypted one.
func IsTLS(u *url.URL) bool { return u.Scheme == "mqtts" || u.Scheme == "wss" }

// IsWebSocket tells whether a URL's scheme is ws or wss.
func IsWebSocket(u *url.URL) bool { return u.Scheme == "ws" || u.Scheme == "wss" }

func port(u *url.URL) string { return cmp.Or(u.Port(), defaultPorts[u.Scheme]) }

// Address returns the host and the port of a URL that is not a Unix socket's.
func Address(u *url.URL) string { return net.JoinHostPort(u.Hostname(), port(u)) }

// Dialer has the options of client.Dialer. Header and MaxPacket are for WebSocket only.
type Dialer wsclient.Dialer

// Dial returns a connection that paho.golang may write to from many goroutines.
// A login in the URL is left for the caller to put in CONNECT.
func (d Dialer) Dial(ctx context.Context, brokerURL string) (net.Conn, error) {
	u, err := Parse(brokerURL)
	if err != nil {
		return nil, err
	}
	if u.User = nil; IsWebSocket(u) {
		return wsclient.Dialer(d).Dial(ctx, u.String())
	}
	conn, err := d.stream(ctx, u)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", place(u), err)
	}
	return conn, nil
}

func (d Dialer) stream(ctx context.Context, u *url.URL) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if d.NetDial == nil {
		d.NetDial = new(net.Dialer).DialContext
	}
	network, address := "tcp", Address(u)
	if IsUnix(u) {
		network = "unix"
		address, _ = SocketPath(u) // Parse has checked it
	}
	conn, err := d.NetDial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	if _, isTCP := conn.(*net.TCPConn); isTCP && !IsTLS(u) {
		return conn, nil // unwrapped, it takes each packet in one atomic writev
	}
	if IsTLS(u) {
		config := cmp.Or(d.TLSConfig, new(tls.Config)).Clone()
		config.ServerName = cmp.Or(config.ServerName, u.Hostname())
		secure := tls.Client(conn, config)
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = conn.Close()
			return nil, err
		}
		conn = secure
	}
	return packets.NewThreadSafeConn(conn), nil
}
