package broker

import (
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/priomq/priomq/hooks"
	"github.com/priomq/priomq/internal/admin"
)

func (c Config) validateAdmin() error {
	a := c.Admin
	if a.Address == none {
		return nil
	}
	switch host, port, err := net.SplitHostPort(a.Address); {
	case err != nil || !validPort(port):
		return c.source.Errorf("admin.address", "%.80q is not an address; write a host and a port, as in 127.0.0.1:8080, or none", a.Address)
	case a.TokenFile == "" && !isLoopback(host):
		return c.source.Errorf("admin.address", `%s is open to other machines, so it needs admin.token_file; `+
			`make the file with "openssl rand -hex 32 > admin.token", or use 127.0.0.1:%s`, a.Address, port)
	case a.secure() && (a.TLS.Cert == "" || a.TLS.Key == ""):
		return c.source.Errorf("admin.tls", `it needs a certificate and its key; write "tls: {cert: server.crt, key: server.key}"`)
	}
	return nil
}

func (a Admin) secure() bool { return a.TLS != TLS{} }

// with returns a with those settings of wanted that can change while its server runs.
func (a Admin) with(wanted Admin) Admin {
	if a.Address == wanted.Address || wanted.TokenFile != "" { // the old address may still need its token
		a.TokenFile = wanted.TokenFile
	}
	if a.secure() == wanted.secure() && wanted.Address != none {
		a.TLS = wanted.TLS
	}
	return a
}

func (c Config) readAdmin() (s admin.Settings, err error) {
	s.IsLoopback, s.PriorityKey = isLoopback, c.Priority.Key
	s.HasLogins = c.provesNames() || slices.ContainsFunc(c.Listeners, func(l Listener) bool { return l.TLS.takesCertificates() })
	if c.Admin.Address == none {
		return s, nil
	}
	if c.Admin.TokenFile != "" {
		if s.Token, err = admin.ReadToken(c.Admin.TokenFile); err != nil {
			return s, c.source.Errorf("admin.token_file", "%w", err)
		}
	}
	if c.Admin.secure() {
		if s.TLS, _, err = c.Admin.TLS.read(); err != nil {
			return s, c.source.Errorf("admin.tls", "%w", err)
		}
		if s.TLS.ClientCAs != nil {
			s.TLS.ClientAuth = tls.RequireAndVerifyClientCert
		}
	}
	return s, nil
}

// listenAdminFirst binds the admin port before the listeners, so that whoever finds one of those open
// finds it open too. A listener that wants the same port goes first, and listenAdmin reports any failure.
func (b *Broker) listenAdminFirst() {
	address := b.config.Admin.Address
	_, port, _ := net.SplitHostPort(address)
	contested := port != "0" && slices.ContainsFunc(b.config.Listeners, func(l Listener) bool {
		return strings.HasSuffix(l.endpoint().address, ":"+port)
	})
	if address != none && !contested {
		_ = b.bindAdmin()
	}
}

// listenAdmin does without the server if its port is taken and nobody asked for
// that port: 8080 is popular, and a first run should not fail over it.
func (b *Broker) listenAdmin() error {
	config := b.config.Admin
	if config.Address == none || b.admin != nil {
		return nil
	}
	switch err := b.bindAdmin(); {
	case err == nil:
	case config.Address == b.config.defaultedAdmin:
		b.log.Warn().Err(err).Msg("running without the admin server, whose default port is not free; set admin.address to another, or to none")
	default:
		return b.config.listenError("admin.address", "admin", config.Address, err)
	}
	return nil
}

func (b *Broker) bindAdmin() error {
	config := b.config.Admin
	server, err := admin.Listen(config.Address, b.log)
	if err != nil {
		return err
	}
	host, _, _ := net.SplitHostPort(config.Address)
	if host == "" {
		host = net.IPv4zero.String()
	}
	address := url.URL{Scheme: "http", Host: net.JoinHostPort(host, strconv.Itoa(server.Port()))}
	if config.secure() {
		address.Scheme = "https"
	}
	b.admin, b.adminURL = server, address.String()
	return nil
}

func (b *Broker) serveAdmin(ctx context.Context) {
	b.admin.Serve(ctx, admin.Sources{
		Router: b.router, Ledger: b.ledger, Pool: b.pool, Store: b.store,
		QueueMemory: int64(b.config.Limits.QueueMemory), Listeners: b.urls, Bridges: b.bridges.sources, Node: b.node,
		Inventory: b.inventory(), Replica: b.replica, Publisher: hooks.Operator{Engine: b.engine}, Scratch: newScratch,
		IsLevel: func(label string) bool { _, ok := b.classifier.Load().Level(label); return ok },
	})
}

// AdminURL returns where the dashboard, the metrics and the API are served, with
// the port that was bound. It is empty if there is no admin server.
func (b *Broker) AdminURL() string { return b.adminURL }
