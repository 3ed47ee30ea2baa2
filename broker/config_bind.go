package broker

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/priomq/priomq/internal/transport"
	"github.com/priomq/priomq/internal/transport/dial"
)

// socketOptions says what listener i binds.
func (c Config) socketOptions(i int) transport.Options {
	l := c.Listeners[i]
	e := l.endpoint()
	if e.unix {
		mode, _ := l.socketMode() // validateSocket has checked it
		return transport.Options{Network: "unix", Address: e.address, SocketMode: mode}
	}
	host, port, _ := net.SplitHostPort(e.address)
	localhost := strings.EqualFold(host, "localhost")
	if l.IPVersion == 0 && !c.sharesPort(l) {
		return transport.Options{Address: e.address, AlsoIPv6Loopback: localhost || slices.Contains(c.defaultedListeners, l.URL)}
	}
	if ip, _ := netip.ParseAddr(host); ip.IsUnspecified() {
		host = ""
	} else if localhost && l.IPVersion == 6 { // which not every hosts file knows
		host = "::1"
	}
	return transport.Options{Network: "tcp" + strconv.Itoa(l.ipVersion()), Address: net.JoinHostPort(host, port)}
}

// ipVersion returns the version of IP that a listener's keys name, or 0.
func (l Listener) ipVersion() int {
	e := l.endpoint()
	host, _, _ := net.SplitHostPort(e.address)
	switch ip, _ := netip.ParseAddr(host); {
	case e.unix:
		return 0
	case l.IPVersion != 0:
		return l.IPVersion
	case ip.Unmap().Is4() || strings.EqualFold(host, "localhost"):
		return 4
	case ip.Is6():
		return 6
	default:
		return 0
	}
}

// sharesPort tells whether another listener has the same port on the other version of IP.
func (c Config) sharesPort(l Listener) bool {
	_, port, _ := net.SplitHostPort(l.endpoint().address)
	return port != "0" && l.ipVersion() != 0 && slices.ContainsFunc(c.Listeners, func(other Listener) bool {
		return other.ipVersion() != 0 && other.ipVersion() != l.ipVersion() && strings.HasSuffix(other.endpoint().address, ":"+port)
	})
}

func unixEndpoint(u *url.URL) endpoint {
	path, _ := dial.SocketPath(u) // validateListenerURL reports a mistake
	return endpoint{scheme: u.Scheme, address: path, unix: true, loopback: true}
}

// locateSockets makes the paths of Unix sockets count from the folder.
func (c *Config) locateSockets(folder string) error {
	for i, l := range c.Listeners {
		if e := l.endpoint(); e.unix {
			path, err := locate(e.address, folder)
			if err != nil {
				return err
			}
			c.Listeners[i].URL = dial.SocketURL(path)
		}
	}
	return nil
}

func (l Listener) socketMode() (fs.FileMode, error) {
	if l.SocketMode == "" {
		return 0, nil
	}
	mode, err := strconv.ParseUint(strings.TrimPrefix(l.SocketMode, "0o"), 8, 9)
	if err != nil || mode&0o222 == 0 {
		return 0, fmt.Errorf("%.20q lets nobody connect, or is not a mode; write three octal digits with write permission, such as 0660", l.SocketMode)
	}
	return fs.FileMode(mode), nil
}

// validateSocket returns the first key that does not suit the listener's kind of socket.
func (l Listener) validateSocket() (key string, err error) {
	e := l.endpoint()
	host, _, _ := net.SplitHostPort(e.address)
	switch ip, _ := netip.ParseAddr(host); {
	case e.unix && l.IPVersion != 0:
		return "ip_version", errors.New("a Unix socket does not use IP; remove this key")
	case e.unix && l.ProxyProtocol:
		return "proxy_protocol", errors.New("a Unix socket takes no PROXY header; give the proxy an mqtt:// listener on loopback")
	case e.unix && l.TLS.Cert != "":
		return "tls", errors.New("a Unix socket is not encrypted; remove tls, and guard it with socket_mode")
	case !e.unix && l.SocketMode != "":
		return "socket_mode", errors.New("only a Unix socket has permissions; remove this key, or use a unix:// URL")
	case l.IPVersion != 0 && l.IPVersion != 4 && l.IPVersion != 6:
		return "ip_version", fmt.Errorf("there is no IPv%d; write 4 or 6", l.IPVersion)
	case l.IPVersion != 0 && ip.IsValid() && !ip.IsUnspecified() && ip.Unmap().Is4() != (l.IPVersion == 4):
		return "ip_version", fmt.Errorf("%s is not an IPv%d address; remove this key", host, l.IPVersion)
	}
	_, err = l.socketMode()
	return "socket_mode", err
}
