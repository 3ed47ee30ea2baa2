package broker

import (
	"errors"
	"net"
	"net/url"
	"slices"
	"strconv"

	"github.com/priomq/priomq/internal/transport"
)

// WithPort returns c with another port for its first mqtt:// listener. If the listeners are the
// default ones, that for WebSocket then takes a free port when its own is in use, as by another broker.
func (c Config) WithPort(port uint16) (Config, error) {
	if err := c.complete(); err != nil {
		return c, err
	}
	i := slices.IndexFunc(c.Listeners, func(l Listener) bool { return l.endpoint().scheme == "mqtt" })
	if i < 0 {
		return c, errors.New("the config has no mqtt:// listener; set the port in a listener's url")
	}
	old := c.Listeners[i].URL
	u, _ := url.Parse(old) // endpoint has parsed it
	u.Host = net.JoinHostPort(u.Hostname(), strconv.Itoa(int(port)))
	c.Listeners = slices.Clone(c.Listeners)
	if c.Listeners[i].URL = u.String(); slices.Contains(c.defaultedListeners, old) {
		c.defaultedListeners, c.webSocketYields = append(slices.Clone(c.defaultedListeners), u.String()), true
	}
	return c, nil
}

// bind opens a listener, on a free port if WithPort allows that and its own is in use.
func (b *Broker) bind(o transport.Options) (*transport.Listener, error) {
	l, err := transport.Listen(o)
	if err == nil || !o.WebSocket || !b.config.webSocketYields {
		return l, err
	}
	b.log.Warn().Err(err).Msg("the default WebSocket port is not free, so that listener takes another; set listeners to choose it")
	host, _, _ := net.SplitHostPort(o.Address)
	o.Address = net.JoinHostPort(host, "0")
	return transport.Listen(o)
}
