package broker

import (
	"cmp"
	"crypto/x509"
	"net/http"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/auth/certs"
	"github.com/priomq/priomq/internal/stats"
)

// callTime bounds a call to the login service, and a fetch of keys.
const callTime = 5 * time.Second

// logins are the ways to check the name and the password of a CONNECT. Any may be nil.
type logins struct {
	tokens    *auth.ByToken
	keySet    *auth.KeySet
	passwords *auth.Passwords
	service   *auth.ByService
	transport *http.Transport // the service's
	// own holds the listeners' own password files, by auth.Realm's name for them.
	own map[string]*auth.Passwords
}

// readLogins reads files, and calls no server.
func (c Config) readLogins(classifier *classify.Classifier, gate *auth.Gate) (l logins, err error) {
	isLevel := func(label string) bool {
		_, ok := classifier.Level(label)
		return ok
	}
	l.own = map[string]*auth.Passwords{}
	if c.Auth.PasswordFile != "" {
		if l.passwords, err = auth.ReadPasswords(c.Auth.PasswordFile); err != nil {
			return l, c.source.Errorf("auth.password_file", "%w", err)
		}
	}
	if config := c.Auth.JWT; config != (JWT{}) {
		l.tokens = &auth.ByToken{Issuer: config.Issuer, Audience: config.Audience, IsLevel: isLevel, Gate: gate}
		if key, err := config.readKeys(l.tokens); err != nil {
			return l, c.source.Errorf("auth.jwt."+key, "%w", err)
		}
		l.keySet = l.tokens.KeySet
	}
	if config := c.Auth.HTTP; config.URL != "" {
		if l.transport, err = transportTrusting(config.CA); err != nil {
			return l, c.source.Errorf("auth.http.ca", "%w", err)
		}
		l.service = auth.NewService(auth.Endpoint{URL: config.URL, Transport: l.transport, Timeout: cmp.Or(config.Timeout, callTime)}, isLevel)
	}
	return l, nil
}

// readKeys gives a step its keys, and names the setting that an error is in.
func (j JWT) readKeys(step *auth.ByToken) (setting string, err error) {
	switch {
	case j.SecretFile != "":
		step.Keys, err = auth.ReadSecrets(j.SecretFile)
		return "secret_file", err
	case j.KeyFile != "":
		step.Keys, err = auth.ReadKeys(j.KeyFile)
		return "key_file", err
	}
	transport, err := transportTrusting(j.CA)
	transport.DisableKeepAlives, transport.Proxy = true, http.ProxyFromEnvironment // fetches are rare, and often go to the internet
	step.KeySet = &auth.KeySet{Endpoint: auth.Endpoint{URL: j.JWKSURL, Transport: transport, Timeout: callTime}}
	return "ca", err
}

func transportTrusting(ca string) (_ *http.Transport, err error) {
	var roots *x509.CertPool
	if ca != "" {
		roots, err = certs.Roots(ca)
	}
	return auth.NewTransport(roots), err
}

// only returns the logins of a listener that has a password file of its own, or none. It reads each file once.
func (l logins) only(path, name string) (_ logins, err error) {
	switch {
	case path == "":
		return logins{}, nil
	case name == "":
		return logins{passwords: l.passwords}, nil
	case l.own[name] == nil:
		l.own[name], err = auth.ReadPasswords(path)
	}
	return logins{passwords: l.own[name]}, err
}

// steps returns them in the order in which they are asked. The service is last, so it never sees what the others know.
func (l logins) steps(gate *auth.Gate) (chain auth.Chain) {
	if l.tokens != nil {
		chain = append(chain, l.tokens)
	}
	if l.passwords != nil {
		chain = append(chain, auth.ByPassword{Passwords: l.passwords, Gate: gate})
	}
	if l.service != nil {
		chain = append(chain, l.service)
	}
	return chain
}

// start readies them for use, with what the logins before a reload have learnt.
func (l logins) start(earlier logins, log zerolog.Logger) {
	l.passwords.Inherit(earlier.passwords)
	for name, passwords := range l.own {
		passwords.Inherit(earlier.own[name])
	}
	l.keySet.Inherit(earlier.keySet)
	l.service.Inherit(earlier.service)
	earlier.close()
	var recent stats.Refusals
	warner := func(text string) func(error) {
		return func(err error) {
			if recent.Allow(text) {
				log.Warn().Err(err).Msg(text)
			}
		}
	}
	if l.keySet != nil {
		l.keySet.Failed = warner("the keys at auth.jwt.jwks_url cannot be fetched")
	}
	if l.service != nil {
		l.service.Failed = warner("the login service at auth.http.url is unavailable")
	}
}

func (l logins) close() {
	if l.transport != nil {
		l.transport.CloseIdleConnections()
	}
}

func (b *Broker) closeLogins() {
	b.reloading.Lock()
	defer b.reloading.Unlock()
	b.logins.close()
}

// warn logs the settings that work, but let in more than their writer may think.
func (l logins) warn(a Auth, log zerolog.Logger) {
	if l.tokens != nil && l.tokens.Keys.Weak() {
		log.Warn().Msg(`the secret in auth.jwt.secret_file has under 32 bytes, so it may be guessed from a token; make one with "openssl rand -hex 32"`)
	}
	if l.keySet != nil && a.JWT.Audience == "" {
		log.Warn().Msg("a token that the issuer made for any other service logs in here too; set auth.jwt.audience")
	}
	if inTheClear(a.JWT.JWKSURL) {
		log.Warn().Msg("anyone on the way to auth.jwt.jwks_url can put in keys of their own; use https://")
	}
	if inTheClear(a.HTTP.URL) {
		log.Warn().Msg("passwords go to auth.http.url in the clear; use https://")
	}
}

// takesPasswords tells whether logins has any step.
func (a Auth) takesPasswords() bool {
	return a.PasswordFile != "" || a.JWT != JWT{} || a.HTTP.URL != ""
}

// needs says what a client lacks that shows nothing.
func (a Auth) needs() string {
	switch {
	case a.PasswordFile != "" || a.HTTP.URL != "":
		return "a user name and a password"
	case a.takesPasswords():
		return "a token as the password"
	default:
		return "a client certificate"
	}
}
