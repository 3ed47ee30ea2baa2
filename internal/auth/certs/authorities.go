package certs

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

var (
	// hashedName is what "openssl rehash" calls its links.
	hashedName      = regexp.MustCompile(`^[0-9a-f]{8}\.[0-9]+$`)
	certificateName = regexp.MustCompile(`(?i)^[^.].*\.(pem|crt|cer)$`)
)

// IsHashedName tells whether OpenSSL would read a file of this name in a folder of authorities.
func IsHashedName(name string) bool { return hashedName.MatchString(name) }

// WithoutRoot returns a certificate in the PEM texts whose issuers there lead to no self-signed
// one, or nil. In a pool it is trusted like any other, while OpenSSL ends a chain only at a root.
func WithoutRoot(texts []string) *x509.Certificate {
	var pending []*x509.Certificate
	for _, text := range texts {
		for _, der := range blocks(text, "CERTIFICATE") {
			if c, err := parse(der); err == nil {
				pending = append(pending, c)
			}
		}
	}
	rooted := map[string]bool{} // by subject, so that a root also stands for its cross-signed copy
	for range longestChain {
		pending = slices.DeleteFunc(pending, func(c *x509.Certificate) bool {
			subject := c.Subject.String()
			rooted[subject] = rooted[subject] || selfIssued(c) || rooted[c.Issuer.String()]
			return rooted[subject]
		})
	}
	if len(pending) == 0 {
		return nil
	}
	return pending[0]
}

// Roots reads the certificates of the authorities to trust.
func Roots(path string) (*x509.CertPool, error) {
	authorities, err := readAuthorities(path)
	if err != nil {
		return nil, err
	}
	return Pool(authorities), nil
}

// Pool returns a pool of the certificates.
func Pool(certificates []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, certificate := range certificates {
		pool.AddCert(certificate)
	}
	return pool
}

// Authorities reads the certificates in files and folders. It skips empty paths.
func Authorities(paths ...string) (all []*x509.Certificate, err error) {
	for _, path := range paths {
		if path == "" {
			continue
		}
		read := readAuthorities
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			read = readFolder
		}
		found, err := read(path)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	return all, nil
}

// readAuthorities skips the certificates that cannot be used, of which a system's bundle has some, unless that leaves none.
func readAuthorities(path string) (found []*x509.Certificate, err error) {
	text, err := readPEM(path, largestPEM, "x509")
	if err != nil {
		return nil, err
	}
	err = fmt.Errorf("%s holds no certificate; give a PEM file with BEGIN CERTIFICATE in it", path)
	for _, der := range blocks(text, "CERTIFICATE") {
		if certificate, cause := parse(der); cause != nil {
			err = fmt.Errorf("the certificate in %s cannot be used: %w", path, cause)
		} else {
			found = append(found, certificate)
		}
	}
	if len(found) == 0 {
		return nil, err
	}
	return found, nil
}

// readFolder trusts only the hashed names if there are any, as OpenSSL does. It skips the
// certificates of servers and clients, which often lie beside their authority's.
func readFolder(path string) (found []*x509.Certificate, err error) {
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	wanted := certificateName
	if slices.ContainsFunc(entries, func(e os.DirEntry) bool { return IsHashedName(e.Name()) }) {
		wanted = hashedName
	}
	for _, entry := range entries {
		if wanted.MatchString(entry.Name()) {
			certificates, skipped := readAuthorities(filepath.Join(path, entry.Name())) // such as a key beside them
			certificates = slices.DeleteFunc(certificates, func(c *x509.Certificate) bool { return !c.IsCA && !selfIssued(c) })
			found, err = append(found, certificates...), cmp.Or(err, skipped)
		}
	}
	if len(found) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("the folder %s holds no authority's certificate; put PEM files there whose names end in .pem or .crt", path))
	}
	return found, nil
}
