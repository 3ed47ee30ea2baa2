package broker

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCheckOfLogins(t *testing.T) {
	for settings, want := range map[string]string{
		"jwt: {issuer: plant}":                              "auth.jwt: it needs exactly one",
		`jwt: {secret_file: ""}`:                            "auth.jwt: it needs exactly one",
		"jwt: {secret_file: secret, key_file: secret}":      "auth.jwt: it needs exactly one",
		"jwt: {secret_file: absent}":                        "auth.jwt.secret_file: ",
		"jwt: {key_file: secret}":                           "BEGIN PUBLIC KEY",
		"jwt: {jwks_url: 127.0.0.1/keys}":                   "auth.jwt.jwks_url: it is not a web address",
		"jwt: {secret_file: secret, ca: secret}":            "auth.jwt.ca: it is only for",
		"http: {}":                                          "auth.http: it needs a url",
		"http: {url: 'https://127.0.0.1', ca: secret}":      "holds no certificate",
		"http: {url: 'ftp://u:hidden@127.0.0.1'}":           "auth.http.url: it is not a web address",
		"http: {url: 'http://127.0.0.1', timeout: -1s}":     "auth.http.timeout",
		"http: {url: 'https://u:hidden@127.0.0.1'}":         "url: https://u:xxxxx@127.0.0.1",
		"jwt: {secret_file: secret, audience: the-brokers}": "audience: the-brokers",
	} {
		folder := t.TempDir()
		for name, text := range map[string]string{"secret": "hidden", "priomq.yaml": "listeners: ['mqtt://0.0.0.0:1883']\nauth: {" + settings + "}"} {
			if err := os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		var out strings.Builder
		config, err := LoadConfig(filepath.Join(folder, "priomq.yaml"))
		if err == nil {
			err = config.Check(&out)
		}
		if err != nil {
			out.WriteString(err.Error())
		}
		if got := out.String(); !strings.Contains(got, want) || strings.Contains(got, "hidden") {
			t.Errorf("%s: got %s, want %s", settings, got, want)
		}
	}
}
