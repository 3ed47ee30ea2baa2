package broker

import (
	"net"
	"slices"
	"strconv"

	"github.com/priomq/priomq/internal/transport/dial"
)

// socketAddress returns a host and port that stand for a Listener.Socket. One of an unknown
// kind may be a tunnel, so it counts as open to other machines.
func socketAddress(socket net.Listener) (address string, loopback bool) {
	switch a := socket.Addr().(type) {
	case *net.TCPAddr:
		return net.JoinHostPort(a.IP.String(), strconv.Itoa(a.Port)), a.IP.IsLoopback()
	case *net.UnixAddr:
		return "localhost:0", true
	default:
		return "0.0.0.0:0", false
	}
}

// nameSockets gives a URL to each listener that has only a Socket.
func (c *Config) nameSockets() {
	c.Listeners = slices.Clone(c.Listeners)
	for i, l := range c.Listeners {
		if l.Socket != nil && l.URL == "" {
			address, _ := socketAddress(l.Socket)
			c.Listeners[i].URL = "mqtt://" + address
		}
	}
}

// boundURL returns where to connect to a listener that has got a port.
func (l Listener) boundURL(port int) string {
	if l.Socket != nil && port == 0 {
		return l.Socket.Addr().Network() + "://" + l.Socket.Addr().String()
	}
	e := l.endpoint()
	if e.unix {
		return dial.SocketURL(e.address)
	}
	host, _, _ := net.SplitHostPort(e.address)
	return e.scheme + "://" + net.JoinHostPort(host, strconv.Itoa(port)) + e.path
}
