package broker

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/priomq/priomq/internal/auth/certs"
)

// TLS holds the PEM files and the settings of a server.
type TLS struct {
	Cert string `yaml:"cert,omitempty"`
	Key  string `yaml:"key,omitempty"`
	// Chain is a file or a folder with the intermediate certificates that Cert
	// lacks. ClientCA and ClientCADir are searched for them too.
	Chain string `yaml:"chain,omitempty"`
	// ClientCA is a file, and ClientCADir a folder, with the authorities whose
	// client certificates are accepted.
	ClientCA    string `yaml:"client_ca,omitempty"`
	ClientCADir string `yaml:"client_ca_dir,omitempty"`
	// RequireCertificate makes a listener refuse the clients that show none.
	RequireCertificate bool `yaml:"require_certificate,omitempty"`
	// UserFrom is the part of a certificate that names a listener's user:
	// "common_name", which is the default, "first_common_name" or "subject". With
	// "none" the client must also have a password, or anonymous access.
	UserFrom string `yaml:"user_from,omitempty"`
	// CRL holds the revocation lists for client certificates.
	CRL string `yaml:"crl,omitempty"`
	// MinVersion is "1.0", "1.1", "1.2" or "1.3". Empty means "1.2".
	MinVersion string `yaml:"min_version,omitempty"`
	// Ciphers names the only suites to use below TLS 1.3, with colons between
	// them, as OpenSSL or IANA does. Empty means Go's defaults.
	Ciphers string `yaml:"ciphers,omitempty"`
}

var (
	tlsVersions = map[string]uint16{
		"": tls.VersionTLS12, "1.0": tls.VersionTLS10, "1.1": tls.VersionTLS11, "1.2": tls.VersionTLS12, "1.3": tls.VersionTLS13,
	}
	userFinders = map[string]func(*x509.Certificate) string{
		"": certs.CommonName, "common_name": certs.CommonName, "first_common_name": certs.FirstCommonName, "subject": certs.Subject, none: nil,
	}
)

func (t *TLS) files() []*string {
	return []*string{&t.Cert, &t.Key, &t.Chain, &t.ClientCA, &t.ClientCADir, &t.CRL}
}

func (t TLS) takesCertificates() bool { return t.ClientCA != "" || t.ClientCADir != "" }

// namesUsers tells whether a certificate is a login.
func (t TLS) namesUsers() bool { return t.takesCertificates() && t.UserFrom != none }

func (c Config) validateTLS() error {
	for i, listener := range c.Listeners {
		if key, err := listener.TLS.validate(); err != nil {
			return c.source.Errorf(listenerKey(i, "tls."+key), "%w", err)
		}
	}
	if t := c.Admin.TLS; t.RequireCertificate || t.UserFrom != "" {
		return c.source.Errorf("admin.tls", "require_certificate and user_from are only for listeners; here client_ca alone requires a certificate")
	}
	if key, err := c.Admin.TLS.validate(); err != nil {
		return c.source.Errorf("admin.tls."+key, "%w", err)
	}
	if t := c.Cluster.TLS; t != (TLS{Cert: t.Cert, Key: t.Key, ClientCA: t.ClientCA}) {
		return c.source.Errorf("cluster.tls", "it takes only cert, key and client_ca; remove the other keys")
	}
	return nil
}

// validate returns the first mistake, and the key that holds it.
func (t TLS) validate() (key string, err error) {
	noAuthority := errors.New(`it is about client certificates, so it needs their authority; add "client_ca: ca.crt"`)
	switch _, known := userFinders[t.UserFrom]; {
	case tlsVersions[t.MinVersion] == 0:
		return "min_version", fmt.Errorf("%.20q is not a TLS version; use 1.0, 1.1, 1.2 or 1.3", t.MinVersion)
	case !known:
		return "user_from", fmt.Errorf("%.40q is not a part of a certificate; use common_name, first_common_name, subject or none", t.UserFrom)
	case t.RequireCertificate && !t.takesCertificates():
		return "require_certificate", noAuthority
	case t.UserFrom != "" && !t.takesCertificates():
		return "user_from", noAuthority
	case t.CRL != "" && !t.takesCertificates():
		return "crl", noAuthority
	case t.UserFrom == none && !t.RequireCertificate:
		return "user_from", errors.New(`with none, a certificate would count for nothing; add "require_certificate: true"`)
	case t.Ciphers != "":
		_, err = certs.CipherSuites(t.Ciphers)
	}
	return "ciphers", err
}

// read returns a server's settings, and the revocation lists that they use.
func (t TLS) read() (config *tls.Config, revocations *certs.Revocations, err error) {
	pair, err := certs.Pair(t.Cert, t.Key)
	if err != nil {
		return nil, nil, err
	}
	authorities, err := certs.Authorities(t.ClientCA, t.ClientCADir)
	if err != nil {
		return nil, nil, err
	}
	issuers, err := certs.Authorities(t.Chain)
	if err != nil {
		return nil, nil, err
	}
	certs.Complete(&pair, append(issuers, authorities...))
	// The listener sizes the records itself, to suit the link.
	config = &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tlsVersions[t.MinVersion], DynamicRecordSizingDisabled: true}
	config.CipherSuites, _ = certs.CipherSuites(t.Ciphers) // nil if it is empty, and validate has checked it otherwise
	if t.takesCertificates() {
		config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, certs.Pool(authorities)
	}
	if t.RequireCertificate {
		config.ClientAuth = tls.RequireAndVerifyClientCert
	}
	if t.CRL != "" {
		revocations, err = certs.ReadRevocations(t.CRL)
	}
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if t.RequireCertificate && len(state.PeerCertificates) > 0 {
			if err := certs.FitForClient(state.PeerCertificates[0]); err != nil {
				return err
			}
		}
		return revocations.Check(state.VerifiedChains, time.Now())
	}
	return config, revocations, err
}
