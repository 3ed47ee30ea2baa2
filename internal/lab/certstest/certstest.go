// Package certstest makes certificates for tests and benchmarks.
package certstest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"time"
)

// Pair is a certificate with its key, in memory and in PEM files.
type Pair struct {
	CertFile, KeyFile string
	TLS               tls.Certificate
}

// CA is an authority. It writes each pair into its folder, as NAME.crt and NAME.key.
type CA struct {
	Pair
	dir string
}

// NewCA makes an authority in a folder that exists.
func NewCA(dir, name string) (*CA, error) { return (&CA{dir: dir}).Intermediate(name) }

// Intermediate makes an authority beneath this one.
func (ca *CA) Intermediate(name string) (*CA, error) {
	pair, err := ca.issue(name, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
	return &CA{pair, ca.dir}, err
}

// Revoke returns a revocation list in PEM.
func (ca *CA) Revoke(nextUpdate time.Time, revoked ...*x509.Certificate) (string, error) {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: nextUpdate.Add(-48 * time.Hour), NextUpdate: nextUpdate}
	for _, c := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: c.SerialNumber, RevocationTime: list.ThisUpdate})
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.TLS.Leaf, ca.TLS.PrivateKey.(*ecdsa.PrivateKey))
	return string(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})), err
}

// Server makes a certificate for host names and IP addresses.
func (ca *CA) Server(name string, hosts ...string) (Pair, error) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return ca.issue(name, template)
}

// Client makes a certificate whose Common Name is user.
func (ca *CA) Client(name, user string) (Pair, error) {
	return ca.issue(name, &x509.Certificate{
		Subject:     pkix.Name{CommonName: user, Organization: []string{"clients"}},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}

// Trust returns the settings of a client that trusts only this authority.
func (ca *CA) Trust() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(ca.TLS.Leaf)
	return &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
}

func (ca *CA) issue(name string, template *x509.Certificate) (Pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Pair{}, err
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	template.KeyUsage |= x509.KeyUsageDigitalSignature
	template.BasicConstraintsValid = true
	issuer, issuerKey := ca.TLS.Leaf, ca.TLS.PrivateKey
	if issuer == nil {
		issuer, issuerKey = template, key
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), issuerKey)
	if err != nil {
		return Pair{}, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return Pair{}, err
	}
	pair := Pair{CertFile: filepath.Join(ca.dir, name+".crt"), KeyFile: filepath.Join(ca.dir, name+".key")}
	for path, block := range map[string]*pem.Block{
		pair.CertFile: {Type: "CERTIFICATE", Bytes: certDER},
		pair.KeyFile:  {Type: "PRIVATE KEY", Bytes: keyDER},
	} {
		if err := os.WriteFile(path, pem.EncodeToMemory(block), 0o600); err != nil {
			return Pair{}, err
		}
	}
	pair.TLS, err = tls.LoadX509KeyPair(pair.CertFile, pair.KeyFile)
	return pair, err
}
