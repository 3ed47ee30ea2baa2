package broker

import "github.com/priomq/priomq/internal/auth"

// logins are the ways to check the name and the password of a CONNECT. Any may be nil.
type logins struct {
	passwords *auth.Passwords
}

func (c Config) readLogins() (l logins, err error) {
	if c.Auth.PasswordFile != "" {
		if l.passwords, err = auth.ReadPasswords(c.Auth.PasswordFile); err != nil {
			return l, c.source.Errorf("auth.password_file", "%w", err)
		}
	}
	return l, nil
}

// steps returns them in the order in which they are asked.
func (l logins) steps(gate *auth.Gate) (chain auth.Chain) {
	if l.passwords != nil {
		chain = append(chain, auth.ByPassword{Passwords: l.passwords, Gate: gate})
	}
	return chain
}

// inherit takes over what the logins before a reload have learnt.
func (l logins) inherit(earlier logins) {
	l.passwords.Inherit(earlier.passwords)
}

// takesPasswords tells whether logins has any step.
func (c Config) takesPasswords() bool { return c.Auth.PasswordFile != "" }

// needs says what a client lacks that shows nothing.
func (c Config) needs() string {
	if c.takesPasswords() {
		return "a user name and a password"
	}
	return "a client certificate"
}
