// Package certs reads the PEM files of TLS and verifies chains, for servers and clients alike.
package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/settings/textfile"
)

const (
	largestPEM   = 4 << 20
	longestChain = 10
)

// blocks returns the contents of the PEM blocks of one type.
func blocks(text, kind string) (found [][]byte) {
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == kind {
			found = append(found, block.Bytes)
		}
	}
	return found
}

// Pair reads a certificate, with any chain that follows it, and its key.
func Pair(certPath, keyPath string) (tls.Certificate, error) {
	if certPath == "" || keyPath == "" {
		return tls.Certificate{}, errors.New("a certificate and its key go together; give both")
	}
	cert, err := readPEM(certPath, largestPEM, "x509")
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(keyPath, largestPEM, "pkey")
	if err != nil {
		return tls.Certificate{}, err
	}
	if strings.Contains(key, "ENCRYPTED PRIVATE KEY-----") || strings.Contains(key, "Proc-Type: 4,ENCRYPTED") {
		return tls.Certificate{}, fmt.Errorf("%s is locked with a pass phrase; write a copy without one, with openssl pkey", keyPath)
	}
	chain := blocks(cert, "CERTIFICATE")
	if len(chain) > 0 {
		if err := usable(chain[0]); err != nil {
			return tls.Certificate{}, fmt.Errorf("the certificate in %s cannot be used: %w", certPath, err)
		}
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err == nil {
		return pair, nil
	}
	for i := 1; i < min(len(chain), longestChain); i++ {
		if _, err := tls.X509KeyPair(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: chain[i]}), []byte(key)); err == nil {
			return pair, fmt.Errorf("the certificate for the key in %s is number %d in %s; put it first, and its chain after it", keyPath, i+1, certPath)
		}
	}
	return pair, fmt.Errorf("%s and %s are not a PEM certificate and its key: %w", certPath, keyPath, err)
}

// readPEM reads a text file. The command is the one of openssl that would convert a binary one.
func readPEM(path string, limit int64, command string) (string, error) {
	text, err := textfile.Read(path, limit)
	if err != nil && isDER(path) {
		err = fmt.Errorf(`%s is binary, not PEM; convert it with "openssl %s -inform DER", or if it is PKCS #12 with "openssl pkcs12 -nodes"`, path, command)
	}
	return text, err
}

// Complete appends to a pair's chain the intermediate certificates that it lacks. It adds
// no root, which a client must have already.
func Complete(pair *tls.Certificate, known []*x509.Certificate) {
	last, err := x509.ParseCertificate(pair.Certificate[len(pair.Certificate)-1])
	for now := time.Now(); err == nil && !selfIssued(last) && len(pair.Certificate) < longestChain; {
		issuers := slices.DeleteFunc(slices.Clone(known), func(c *x509.Certificate) bool {
			return !bytes.Equal(c.RawSubject, last.RawIssuer) || now.After(c.NotAfter) || last.CheckSignatureFrom(c) != nil
		})
		if len(issuers) == 0 || slices.ContainsFunc(issuers, selfIssued) {
			return
		}
		last = issuers[0]
		if slices.ContainsFunc(pair.Certificate, func(der []byte) bool { return bytes.Equal(der, last.Raw) }) {
			return
		}
		pair.Certificate = append(pair.Certificate, last.Raw)
	}
}

func selfIssued(c *x509.Certificate) bool { return bytes.Equal(c.RawSubject, c.RawIssuer) }

// Verify checks that a peer's certificate, which comes first in its chain, is valid now, fit for
// the usage, and descends from one of the roots, and returns the ways in which it does. It checks no host name.
func Verify(chain []*x509.Certificate, roots *x509.CertPool, usage x509.ExtKeyUsage) ([][]*x509.Certificate, error) {
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	return chain[0].Verify(options)
}
