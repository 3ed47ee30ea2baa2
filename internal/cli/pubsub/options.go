// Package pubsub is the work of priomq pub and priomq sub: MQTT 5 clients for any broker.
package pubsub

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/priomq/priomq/internal/transport/dial"
)

const tlsPort = 8883

// Options are the flags that both commands have.
type Options struct {
	URL            string
	Host           string
	Port           int
	TLS            dial.TLSFiles
	ID             string
	User, Password string
	KeepAlive      int // seconds
	QoS            int
	PriorityKey    string
	Protocol       string // as mosquitto's -V spells it
	JSON           bool
}

func (o Options) check() error {
	switch {
	case o.QoS < 0 || o.QoS > 2:
		return fmt.Errorf("-q is %d; the QoS is 0, 1 or 2", o.QoS)
	case o.KeepAlive < 0 || o.KeepAlive > 65535:
		return fmt.Errorf("-k is %d; give 1 to 65535 seconds, or 0 for no keep-alive", o.KeepAlive)
	case (o.TLS.Cert == "") != (o.TLS.Key == ""):
		return errors.New("--cert and --key go together; give both")
	case o.Protocol != "5" && o.Protocol != "mqttv5":
		return fmt.Errorf("-V is %.20q; this client speaks only MQTT 5, so give 5 or leave it out", o.Protocol)
	case o.PriorityKey == "":
		return errors.New("--priority-key is empty; give the name of a User Property")
	}
	u, err := o.broker()
	if err != nil {
		return err
	}
	user, password := o.login(u)
	return cmp.Or(fits("-i", o.ID), fits("the user name", user), fits("the password", password), fits("--priority-key", o.PriorityKey))
}

// Broker checks the flags, and returns the URL that they stand for with the login in it.
// It is for other commands that take the same flags.
func (o Options) Broker() (*url.URL, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	u, err := o.broker()
	if err != nil {
		return nil, err
	}
	u.User = url.UserPassword(o.login(u))
	return u, nil
}

// login prefers the flags to the URL.
func (o Options) login(broker *url.URL) (user, password string) {
	password, _ = broker.User.Password()
	return cmp.Or(o.User, broker.User.Username()), cmp.Or(o.Password, password)
}

// fits refuses a text that paho would cut short.
func fits(flag, text string) error {
	if len(text) > math.MaxUint16 {
		return fmt.Errorf("%s has %d bytes; MQTT allows %d", flag, len(text), math.MaxUint16)
	}
	return nil
}

// broker returns the URL that the flags stand for.
func (o Options) broker() (*url.URL, error) {
	hasFiles := o.TLS != dial.TLSFiles{}
	switch {
	case o.URL != "" && (o.Host != "" || o.Port != 0):
		return nil, errors.New("--url already names the host and port; leave out -h and -p")
	case strings.Contains(o.Host, "/"):
		return nil, errors.New("-h takes a host's name or address; a URL goes after --url")
	case o.Port < 0 || o.Port > 65535:
		return nil, fmt.Errorf("-p is %d; a port is 1 to 65535", o.Port)
	case o.URL == "":
		// As with mosquitto's clients, a certificate or the port 8883 means TLS.
		u := url.URL{Scheme: "mqtt"}
		port := cmp.Or(o.Port, 1883)
		if hasFiles || o.Port == tlsPort {
			u.Scheme, port = "mqtts", cmp.Or(o.Port, tlsPort)
		}
		u.Host = net.JoinHostPort(strings.Trim(cmp.Or(o.Host, "localhost"), "[]"), strconv.Itoa(port))
		if _, err := dial.Parse(u.String()); err != nil {
			return nil, fmt.Errorf("-h %.80q is not a host's name or address; a port goes after -p", o.Host)
		}
		return &u, nil
	}
	u, err := dial.Parse(o.URL)
	if err != nil {
		return nil, fmt.Errorf("--url: %w", err)
	}
	if hasFiles && dial.IsUnix(u) {
		return nil, errors.New("a Unix socket is not encrypted; leave out --cafile, --cert and --key")
	}
	if hasFiles && !dial.IsTLS(u) {
		return nil, fmt.Errorf("%[1]s:// is not encrypted; use %[1]ss://, or leave out --cafile, --cert and --key", u.Scheme)
	}
	return u, nil
}
