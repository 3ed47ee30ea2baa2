package broker

import (
	"net/url"
	"slices"
	"time"
)

// JWT lets a client log in with a JSON Web Token as its password. It needs one of SecretFile, KeyFile and JWKSURL.
type JWT struct {
	// SecretFile holds HMAC secrets, one a line.
	SecretFile string `yaml:"secret_file,omitempty"`
	// KeyFile holds PEM public keys or certificates, or a JWK Set.
	KeyFile string `yaml:"key_file,omitempty"`
	// JWKSURL is where the issuer publishes its keys.
	JWKSURL string `yaml:"jwks_url,omitempty"`
	// CA holds the authorities to trust for JWKSURL. Empty means the system's.
	CA string `yaml:"ca,omitempty"`
	// Issuer and Audience, unless empty, must be the token's iss, and among its aud.
	Issuer   string `yaml:"issuer,omitempty"`
	Audience string `yaml:"audience,omitempty"`
}

// HTTPLogin has a web service decide on user names and passwords.
type HTTPLogin struct {
	// URL gets a POST for each login.
	URL string `yaml:"url,omitempty"`
	// CA holds the authorities to trust for it. Empty means the system's.
	CA string `yaml:"ca,omitempty"`
	// Timeout bounds a login's wait for the answer. Zero means 5 seconds.
	Timeout time.Duration `yaml:"timeout,omitempty"`
}

func (a *Auth) files() []*string {
	return []*string{&a.PasswordFile, &a.ACLFile, &a.JWT.SecretFile, &a.JWT.KeyFile, &a.JWT.CA, &a.HTTP.CA}
}

// withoutSecrets returns a with no password in its URLs.
func (a Auth) withoutSecrets() Auth {
	for _, text := range []*string{&a.JWT.JWKSURL, &a.HTTP.URL} {
		if u, err := url.Parse(*text); err == nil {
			*text = u.Redacted()
		}
	}
	return a
}

func (c Config) validateLogins() error {
	tokens, service := c.Auth.JWT, c.Auth.HTTP
	sources := slices.DeleteFunc([]string{tokens.SecretFile, tokens.KeyFile, tokens.JWKSURL}, func(s string) bool { return s == "" })
	switch {
	case (tokens != JWT{} || c.source.Has("auth.jwt")) && len(sources) != 1:
		return c.source.Errorf("auth.jwt", "it needs exactly one of secret_file, key_file and jwks_url")
	case (service != HTTPLogin{} || c.source.Has("auth.http")) && service.URL == "":
		return c.source.Errorf("auth.http", `it needs a url, as in "http: {url: https://auth.example/mqtt}"`)
	}
	if err := c.validateEndpoint("auth.jwt", "jwks_url", tokens.JWKSURL, tokens.CA); err != nil {
		return err
	}
	return c.validateEndpoint("auth.http", "url", service.URL, service.CA)
}

// validateEndpoint never quotes the URL, which may hold a password.
func (c Config) validateEndpoint(section, key, text, ca string) error {
	switch u, err := url.Parse(text); {
	case text != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.Port() != "" && !validPort(u.Port())):
		return c.source.Errorf(section+"."+key, "it is not a web address; write it like https://auth.example/path")
	case ca != "" && u.Scheme != "https":
		return c.source.Errorf(section+".ca", "it is only for a %s that starts with https://; remove it, or change that", key)
	}
	return nil
}

// inTheClear tells whether a valid URL is reached over a network without TLS.
func inTheClear(text string) bool {
	u, _ := url.Parse(text)
	return u.Scheme == "http" && !isLoopback(u.Hostname())
}
