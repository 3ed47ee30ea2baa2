package certs

import (
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/lab/certstest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func commonNames(certificates []*x509.Certificate) string {
	var names []string
	for _, c := range certificates {
		names = append(names, CommonName(c))
	}
	return strings.Join(names, " ")
}

func TestRevocations(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	root := must(certstest.NewCA(dir, "root"))
	site := must(root.Intermediate("site"))
	namesake := must(certstest.NewCA(t.TempDir(), "site"))
	ann, bob := must(site.Client("ann", "ann")).TLS.Leaf, must(site.Client("bob", "bob")).TLS.Leaf
	chains := must(Verify([]*x509.Certificate{ann, site.TLS.Leaf}, must(Roots(root.CertFile)), x509.ExtKeyUsageClientAuth))
	later, earlier := now.Add(time.Hour), now.Add(-time.Hour)
	for name, c := range map[string]struct{ lists, want string }{
		"another is revoked":       {must(site.Revoke(later, bob)), "<nil>"},
		"revoked":                  {must(site.Revoke(later, bob, ann)), `"CN=ann,O=clients", serial number`},
		"revoked in a second list": {must(site.Revoke(later)) + must(site.Revoke(later, ann)), "is revoked"},
		"its authority is revoked": {must(site.Revoke(later)) + must(root.Revoke(later, site.TLS.Leaf)), `"CN=site", serial number`},
		"no list of its authority": {must(root.Revoke(later)), "has no list"},
		"signed by another key":    {must(namesake.Revoke(later)), "has no list"},
		"expired":                  {must(site.Revoke(earlier)), "expired on"},
		"expired and renewed":      {must(site.Revoke(later)) + must(site.Revoke(earlier)), "<nil>"},
	} {
		path := filepath.Join(dir, "crl")
		if err := os.WriteFile(path, []byte(c.lists), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(must(ReadRevocations(path)).Check(chains, now)); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
	if _, err := ReadRevocations(root.CertFile); err == nil {
		t.Error("a file with no list is taken")
	}
}

func TestCompleteAddsIntermediatesOnceAndNoRoot(t *testing.T) {
	dir := t.TempDir()
	root := must(certstest.NewCA(dir, "root"))
	site := must(must(root.Intermediate("region")).Intermediate("site"))
	pair := must(site.Server("server", "localhost")).TLS
	namesake := must(must(certstest.NewCA(t.TempDir(), "other")).Intermediate("site"))
	for range 2 {
		Complete(&pair, must(Authorities(namesake.CertFile, "", dir)))
		var chain []*x509.Certificate
		for _, der := range pair.Certificate {
			chain = append(chain, must(x509.ParseCertificate(der)))
		}
		if got := commonNames(chain); got != "server site region" {
			t.Errorf("the chain is %s", got)
		}
		must(Verify(chain, must(Roots(root.CertFile)), x509.ExtKeyUsageServerAuth))
	}
}

func TestHashedNamesAloneCountInAFolder(t *testing.T) {
	dir := t.TempDir()
	if _, err := Authorities(dir); err == nil {
		t.Error("an empty folder is taken")
	}
	current, _ := must(certstest.NewCA(dir, "current")), must(certstest.NewCA(dir, "retired"))
	must(current.Client("ann", "ann"))
	if got := commonNames(must(Authorities(dir))); got != "current retired" {
		t.Errorf("with no hashed names: %s", got)
	}
	if err := os.Link(current.CertFile, filepath.Join(dir, "0123abcd.0")); err != nil {
		t.Fatal(err)
	}
	if got := commonNames(must(Authorities(dir))); got != "current" {
		t.Errorf("with a hashed name: %s", got)
	}
}
