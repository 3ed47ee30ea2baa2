package broker

import (
	"slices"

	"github.com/priomq/priomq/hooks"
	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/auth"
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
	if s.policy.Realms, err = c.readRealms(); err != nil {
		return s, err
	}
	s.policy.Owned = c.provesNames() || s.policy.ACL != nil ||
		slices.ContainsFunc(s.policy.Realms.Listeners, func(r auth.Realm) bool { return r != auth.Realm{} })
	for i := range c.Listeners {
		if err := c.readDoor(i, &s, gate); err != nil {
			return s, err
		}
	}
	return s, nil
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
}
