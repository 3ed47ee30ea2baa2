package broker

import (
	"crypto"
	"path/filepath"
	"slices"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/transport"
)

// readDoor adds to s what listener i asks of its clients, before MQTT begins and in CONNECT.
func (c Config) readDoor(i int, s *security, gate *auth.Gate) (err error) {
	listener := c.Listeners[i]
	settings, realm := c.authOf(listener), c.realmOf(listener)
	door := auth.Door{
		Anonymous: c.admitsAnonymous(listener), Needs: settings.needs(), TakesNames: !c.provesNames() || realm.Unproven, Realm: realm,
	}
	guard := transport.Guard{Origins: listener.Origins, LocalOnly: door.Anonymous && settings.Anonymous == nil}
	guard.Proxies, _, _ = listener.proxies() // validateListeners has checked them
	if listener.endpoint().secure {
		step := auth.ByCertificate{Required: listener.TLS.RequireCertificate, User: userFinders[listener.TLS.UserFrom], Gate: gate}
		if guard.TLS, step.Revocations, err = listener.TLS.read(); err != nil {
			return c.source.Errorf(listenerKey(i, "tls"), "%w", err)
		}
		pair := &guard.TLS.Certificates[0]
		pair.PrivateKey = gate.Signer(pair.PrivateKey.(crypto.Signer), c.Limits.ConnectTimeout)
		if step.Authorities = guard.TLS.ClientCAs; step.Authorities != nil {
			door.Steps = auth.Chain{step}
		}
	}
	steps := s.logins
	if listener.Auth.PasswordFile != "" {
		if steps, err = s.logins.only(settings.PasswordFile, realm.Passwords); err != nil {
			return c.source.Errorf(listenerKey(i, "auth.password_file"), "%w", err)
		}
	}
	door.Steps = append(door.Steps, steps.steps(gate)...)
	s.rules.Doors, s.guards = append(s.rules.Doors, door), append(s.guards, guard)
	return nil
}

// readRealms returns what tells the listeners' sessions apart, with their own access files read.
func (c Config) readRealms() (r auth.Realms, err error) {
	r.ACLs = map[string]*auth.ACL{}
	for i, listener := range c.Listeners {
		settings, realm := c.authOf(listener), c.realmOf(listener)
		if _, read := r.ACLs[realm.ACL]; realm.ACL == none {
			r.ACLs[none] = nil
		} else if realm.ACL != "" && !read {
			if r.ACLs[realm.ACL], err = auth.ReadACL(settings.ACLFile); err != nil {
				return r, c.source.Errorf(listenerKey(i, "auth.acl_file"), "%w", err)
			}
		}
		if settings.takesPasswords() {
			r.Provers = append(r.Provers, realm.Passwords)
		}
		if listener.TLS.namesUsers() {
			r.Provers = append(r.Provers, "")
		}
		r.Listeners = append(r.Listeners, realm)
	}
	return r, nil
}

func (c Config) realmOf(l Listener) auth.Realm {
	settings := c.authOf(l)
	realm := auth.Realm{Unproven: l.Auth.UnprovenNames && c.provesNames()}
	if name := c.fileName(settings.ACLFile); name != c.fileName(c.Auth.ACLFile) {
		realm.ACL = name
	}
	if name := c.fileName(settings.PasswordFile); name != c.fileName(c.Auth.PasswordFile) && name != none {
		realm.Passwords = name
	}
	if l.TLS.RequireCertificate {
		realm.Authorities = c.fileName(l.TLS.ClientCA)
		if l.TLS.ClientCADir != "" {
			realm.Authorities += " " + c.fileName(l.TLS.ClientCADir)
		}
	}
	return realm
}

// fileName names a file in the same way wherever the broker is started from, and on nodes whose configs are in other folders.
func (c Config) fileName(path string) string {
	if path == "" {
		return none
	}
	path, _ = filepath.Abs(path)
	folder, _ := filepath.Abs(filepath.Dir(c.source.File()))
	if relative, err := filepath.Rel(folder, path); err == nil && filepath.IsLocal(relative) {
		path = "./" + relative
	}
	return filepath.ToSlash(path)
}

// warnOfDoors logs the listeners' settings that work, but let in more than their writer may think.
func (b *Broker) warnOfDoors(c Config) {
	hasRights := func(l Listener) bool { return c.authOf(l).ACLFile != "" || len(c.Auth.Users) > 0 }
	if !c.provesNames() && !b.engine.HooksLogIn() && slices.ContainsFunc(c.Listeners, hasRights) {
		b.log.Warn().Msg("any client can claim any user name, and get that user's rights; set auth.password_file")
	}
	for i, l := range c.Listeners {
		if c.realmOf(l).Unproven && hasRights(l) {
			b.log.Warn().Str("listener", b.urls[i]).Msg("any client of this listener can claim any user name, and get that user's rights; remove auth.unproven_names")
		}
		if l.TLS.RequireCertificate && l.TLS.UserFrom == "" && c.authOf(l).takesPasswords() {
			b.log.Warn().Str("listener", b.urls[i]).Msg("a certificate alone logs a client in here; set tls.user_from to none to ask for a password too, or to common_name if that is meant")
		}
	}
}
