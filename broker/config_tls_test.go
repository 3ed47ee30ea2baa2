package broker

import (
	"strings"
	"testing"
)

func TestListenerLoginMistakes(t *testing.T) {
	const secure = "listeners:\n- url: mqtts://localhost\n  tls: {cert: c, key: k, "
	for text, want := range map[string]string{
		secure + "min_version: 1.4}":                                         `c.yaml:3: listeners[0].tls.min_version: "1.4" is not a TLS version`,
		secure + "ciphers: 'AES128-SHA:RC4-SHA'}":                            `c.yaml:3: listeners[0].tls.ciphers: "RC4-SHA" is not a suite`,
		secure + "ciphers: ':'}":                                             `c.yaml:3: listeners[0].tls.ciphers: it names no suite`,
		secure + "require_certificate: true}":                                `c.yaml:3: listeners[0].tls.require_certificate: it is about client certificates`,
		secure + "crl: l}":                                                   `c.yaml:3: listeners[0].tls.crl: it is about client certificates`,
		secure + "client_ca: a, user_from: cn}":                              `c.yaml:3: listeners[0].tls.user_from: "cn" is not a part`,
		secure + "client_ca: a, user_from: none}":                            `c.yaml:3: listeners[0].tls.user_from: with none, a certificate would count for nothing`,
		secure + "client_ca: a, user_from: none, require_certificate: true}": `c.yaml:3: listeners[0].tls.user_from: with none, a certificate logs nobody in`,
		secure + "}\n  auth: {anonymous: false}":                             `c.yaml:4: listeners[0].auth.anonymous: false lets nobody in`,
		secure + "}\n  auth: {unproven_names: true, password_file: p}":       `c.yaml:4: listeners[0].auth.unproven_names: it is for a listener that checks no passwords`,
		"admin:\n  tls: {cert: c, key: k, client_ca: a, user_from: subject}": `c.yaml:2: admin.tls: require_certificate and user_from are only for listeners`,
		"cluster:\n  tls: {cert: c, key: k, client_ca: a, crl: revoked.pem}": `c.yaml:2: cluster.tls: it takes only cert, key and client_ca`,
	} {
		if _, err := loadText(t, text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q\ngot  %v\nwant %s", text, err, want)
		}
	}
}
