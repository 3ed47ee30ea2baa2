package broker

import (
	"crypto"
	"crypto/tls"
	"slices"

	"github.com/priomq/priomq/hooks"
	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/auth/certs"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport"
)

// security is all that a reload replaces, with its files read.
type security struct {
	rules  hooks.Rules
	policy router.Policy
	guards []transport.Guard // by listener
	logins logins
	admin  admin.Settings
}

func (c Config) readSecurity(gate *auth.Gate) (s security, err error) {
	if s.rules.Classifier, err = c.classifier(); err != nil {
		return s, err
	}
	if s.logins, err = c.readLogins(s.rules.Classifier, gate); err != nil {
		return s, err
	}
	if c.Auth.ACLFile != "" {
		if s.policy.ACL, err = auth.ReadACL(c.Auth.ACLFile); err != nil {
			return s, c.source.Errorf("auth.acl_file", "%w", err)
		}
	}
	if s.admin, err = c.readAdmin(); err != nil {
		return s, err
	}
	if err := c.checkBridgeFiles(); err != nil {
		return s, err
	}
	s.policy.Ceiling, s.policy.Classifier = s.rules.Classifier.Ceiling, s.rules.Classifier
	s.policy.Owned = c.provesNames() || s.policy.ACL != nil
	for i, listener := range c.Listeners {
		door := auth.Door{Anonymous: c.admitsAnonymous(listener), Needs: c.needs(), TakesNames: !c.provesNames()}
		guard := transport.Guard{Origins: listener.Origins, LocalOnly: door.Anonymous && c.Auth.Anonymous == nil}
		guard.Proxies, _, _ = listener.proxies() // validateListeners has checked them
		if listener.endpoint().secure {
			if guard.TLS, err = listener.TLS.read(); err != nil {
				return s, c.source.Errorf(listenerKey(i, "tls"), "%w", err)
			}
			pair := &guard.TLS.Certificates[0]
			pair.PrivateKey = gate.Signer(pair.PrivateKey.(crypto.Signer), c.Limits.ConnectTimeout)
			if guard.TLS.ClientCAs != nil {
				door.Steps = auth.Chain{auth.ByCertificate{Authorities: guard.TLS.ClientCAs, Gate: gate}}
			}
		}
		door.Steps = append(door.Steps, s.logins.steps(gate)...)
		s.rules.Doors, s.guards = append(s.rules.Doors, door), append(s.guards, guard)
	}
	return s, nil
}

func (t TLS) read() (*tls.Config, error) {
	pair, err := certs.Pair(t.Cert, t.Key)
	if err != nil {
		return nil, err
	}
	// The listener sizes the records itself, to suit the link.
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, DynamicRecordSizingDisabled: true}
	if t.ClientCA != "" {
		config.ClientAuth = tls.VerifyClientCertIfGiven
		config.ClientCAs, err = certs.Roots(t.ClientCA)
	}
	return config, err
}

// provesNames tells whether there is any way to log in.
func (c Config) provesNames() bool {
	return c.takesPasswords() || slices.ContainsFunc(c.Listeners, func(l Listener) bool { return l.TLS.ClientCA != "" })
}

func (c Config) hasLogin(l Listener) bool { return c.takesPasswords() || l.TLS.ClientCA != "" }

func (c Config) admitsAnonymous(l Listener) bool {
	if c.Auth.Anonymous != nil {
		return *c.Auth.Anonymous
	}
	return l.endpoint().loopback && !c.hasLogin(l)
}

// validateAuth refuses a listener that nobody could log in to.
func (c Config) validateAuth() error {
	if err := c.validateLogins(); err != nil {
		return err
	}
	const fixes = `either give users passwords with "auth: {password_file: FILE}" (priomq passwd writes the file), ` +
		`or let anyone who can reach it connect with "auth: {anonymous: true}"`
	for i, listener := range c.Listeners {
		switch {
		case c.hasLogin(listener) || c.admitsAnonymous(listener):
		case c.Auth.Anonymous != nil:
			return c.source.Errorf("auth.anonymous", "false lets nobody in on %s, because there is no way to log in; %s", listener.URL, fixes)
		default:
			return c.source.Errorf(listenerKey(i, "url"), "%s is open to other machines, and clients have no way to log in; %s", listener.URL, fixes)
		}
	}
	return nil
}

// setPolicy also keeps a session from other users if hooks tell users apart.
func (b *Broker) setPolicy(policy router.Policy) {
	policy.Owned = policy.Owned || b.engine.HooksGuard()
	b.policy = policy
	b.router.SetPolicy(policy)
}

// apply puts security into force.
func (b *Broker) apply(c Config, s security) {
	s.logins.start(b.logins, b.log)
	s.logins.warn(c.Auth, b.log)
	b.logins = s.logins
	b.setPolicy(s.policy)
	for i, l := range b.listeners {
		l.SetGuard(s.guards[i])
		if s.guards[i].LocalOnly && c.Listeners[i].endpoint().webSocket {
			b.log.Info().Str("listener", b.urls[i]).Msg("this listener needs no login, so web pages from other hosts are refused unless its origins lists them")
		}
		if s.guards[i].LocalOnly && c.Listeners[i].ProxyProtocol {
			b.log.Warn().Str("listener", b.urls[i]).Msg("anyone who reaches the proxy can connect without a login; set auth.password_file, or auth.anonymous: true if that is meant")
		}
	}
	s.rules.Listeners = b.urls
	b.engine.SetRules(s.rules)
	b.classifier.Store(s.rules.Classifier)
	if b.admin != nil {
		b.admin.Apply(s.admin)
	}
	if !c.provesNames() && (c.Auth.ACLFile != "" || len(c.Auth.Users) > 0) {
		b.log.Warn().Msg("any client can claim any user name, and get that user's rights; set auth.password_file")
	}
}
