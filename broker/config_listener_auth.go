package broker

import (
	"cmp"
	"slices"
)

// ListenerAuth holds what one listener has in place of the settings in Auth. A
// field left zero follows Auth.
type ListenerAuth struct {
	Anonymous *bool `yaml:"anonymous,omitempty"`
	// PasswordFile, which may be "none", replaces Auth's PasswordFile, JWT and HTTP.
	// With a file here, Auth's Anonymous does not count either.
	PasswordFile string `yaml:"password_file,omitempty"`
	// ACLFile may be "none", which allows every topic.
	ACLFile string `yaml:"acl_file,omitempty"`
	// UnprovenNames takes a user name at its word, on an anonymous listener that checks no passwords.
	UnprovenNames bool `yaml:"unproven_names,omitempty"`
}

func (a *ListenerAuth) files() []*string {
	return slices.DeleteFunc([]*string{&a.PasswordFile, &a.ACLFile}, func(file *string) bool { return *file == none })
}

// authOf returns the settings that hold on a listener.
func (c Config) authOf(l Listener) Auth {
	a, own := c.Auth, l.Auth
	if own.PasswordFile != "" {
		a.PasswordFile, a.JWT, a.HTTP = unlessNone(own.PasswordFile), JWT{}, HTTPLogin{}
		if a.PasswordFile != "" { // who gives a listener passwords does not expect it to be open
			a.Anonymous = nil
		}
	}
	if own.ACLFile != "" {
		a.ACLFile = unlessNone(own.ACLFile)
	}
	a.Anonymous = cmp.Or(own.Anonymous, a.Anonymous)
	return a
}

// keptAuth returns the limits that hold on a listener, as its own.
func (c Config) keptAuth(l Listener) ListenerAuth {
	own, a := l.Auth, c.authOf(l)
	own.PasswordFile, own.ACLFile = cmp.Or(own.PasswordFile, a.PasswordFile), cmp.Or(own.ACLFile, a.ACLFile)
	if own.Anonymous = a.Anonymous; !c.admitsAnonymous(l) {
		own.Anonymous = new(false)
	}
	return own
}

func unlessNone(file string) string {
	if file == none {
		return ""
	}
	return file
}

// provesNames tells whether there is any way to log in.
func (c Config) provesNames() bool {
	return c.Auth.takesPasswords() || slices.ContainsFunc(c.Listeners, c.hasLogin)
}

func (c Config) hasLogin(l Listener) bool { return c.authOf(l).takesPasswords() || l.TLS.namesUsers() }

func (c Config) admitsAnonymous(l Listener) bool {
	if anonymous := c.authOf(l).Anonymous; anonymous != nil {
		return *anonymous
	}
	return l.endpoint().loopback && !c.hasLogin(l) && !l.TLS.takesCertificates()
}

func (c Config) validateAuth() error {
	if err := c.validateLogins(); err != nil {
		return err
	}
	for i, listener := range c.Listeners {
		if listener.Auth.UnprovenNames && (c.authOf(listener).takesPasswords() || !c.admitsAnonymous(listener)) {
			return c.source.Errorf(listenerKey(i, "auth.unproven_names"), `it is for a listener that checks no passwords; add "anonymous: true, password_file: none", or remove it`)
		}
	}
	return nil
}

// validateAdmission refuses a listener that nobody could log in to, hooks aside.
func (c Config) validateAdmission() error {
	const fixes = `either give users passwords with "auth: {password_file: FILE}" (priomq passwd writes the file), ` +
		`or let anyone who can reach it connect with "auth: {anonymous: true}"`
	for i, listener := range c.Listeners {
		switch {
		case c.hasLogin(listener) || c.admitsAnonymous(listener):
		case listener.TLS.UserFrom == none:
			return c.source.Errorf(listenerKey(i, "tls.user_from"), `with none, a certificate logs nobody in; give the listener "auth: {password_file: FILE}" `+
				`to ask for a password too, or "auth: {anonymous: true}" to let in anyone who has a certificate`)
		case c.authOf(listener).Anonymous != nil:
			key := "auth.anonymous"
			if listener.Auth.Anonymous != nil {
				key = listenerKey(i, key)
			}
			return c.source.Errorf(key, "false lets nobody in on %s, because there is no way to log in; %s", listener.URL, fixes)
		default:
			return c.source.Errorf(listenerKey(i, "url"), "%s is open to other machines, and clients have no way to log in; %s", listener.URL, fixes)
		}
	}
	return nil
}
