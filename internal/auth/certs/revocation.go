package certs

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"sync"
	"time"
)

const largestLists = 32 << 20

// Revocations holds certificate revocation lists. Nil revokes nothing.
type Revocations struct {
	byIssuer map[string][]*list
}

type list struct {
	*x509.RevocationList
	serials map[string]bool
	signers sync.Map // of bool, by an authority's certificate: a long list takes a while to hash
}

// ReadRevocations reads a PEM file with one list or more.
func ReadRevocations(path string) (*Revocations, error) {
	text, err := readPEM(path, largestLists, "crl")
	if err != nil {
		return nil, err
	}
	r := &Revocations{byIssuer: map[string][]*list{}}
	for i, der := range blocks(text, "X509 CRL") {
		parsed, err := parseList(der)
		if err != nil {
			return nil, fmt.Errorf("%s: revocation list %d cannot be read: %w", path, i+1, err)
		}
		l := &list{RevocationList: parsed, serials: map[string]bool{}}
		for _, entry := range parsed.RevokedCertificateEntries {
			l.serials[entry.SerialNumber.String()] = true
		}
		r.byIssuer[l.Issuer.String()] = append(r.byIssuer[l.Issuer.String()], l)
	}
	if len(r.byIssuer) == 0 {
		return nil, fmt.Errorf("%s holds no revocation list; give a PEM file with BEGIN X509 CRL in it", path)
	}
	return r, nil
}

// parseList also reads version 1, which "openssl ca -gencrl" writes unless it has a crlnumber.
// crypto/x509 takes only version 2, which differs by the field that says so.
func parseList(der []byte) (*x509.RevocationList, error) {
	var envelope struct {
		Signed    asn1.RawValue
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}
	if _, err := asn1.Unmarshal(der, &envelope); err != nil || len(envelope.Signed.Bytes) == 0 || envelope.Signed.Bytes[0] == asn1.TagInteger {
		return x509.ParseRevocationList(der)
	}
	signed, version2 := envelope.Signed.FullBytes, []byte{asn1.TagInteger, 1, 1}
	envelope.Signed.FullBytes, envelope.Signed.Bytes = nil, append(version2, envelope.Signed.Bytes...)
	der, err := asn1.Marshal(envelope)
	if err != nil {
		return nil, err
	}
	parsed, err := x509.ParseRevocationList(der)
	if err == nil {
		parsed.RawTBSRevocationList = signed
	}
	return parsed, err
}

func (l *list) signedBy(issuer *x509.Certificate) bool {
	signed, known := l.signers.Load(string(issuer.Raw))
	if !known {
		signed = l.CheckSignatureFrom(issuer) == nil
		l.signers.Store(string(issuer.Raw), signed)
	}
	return signed.(bool)
}

// Check refuses a peer if any certificate of its verified chains is revoked. Like OpenSSL it also
// refuses one whose own authority has no current list, since nothing then shows that it is not.
func (r *Revocations) Check(chains [][]*x509.Certificate, now time.Time) error {
	if r == nil {
		return nil
	}
	for _, chain := range chains {
		for i, certificate := range chain {
			issuer := chain[min(i+1, len(chain)-1)]
			doubt := errors.New("has no list in tls.crl; add one that it has signed")
			for _, l := range r.byIssuer[certificate.Issuer.String()] {
				switch {
				case !l.signedBy(issuer):
				case l.serials[certificate.SerialNumber.String()]:
					return fmt.Errorf("the certificate %.80q, serial number %.40X, is revoked", certificate.Subject, certificate.SerialNumber.Bytes())
				case l.NextUpdate.IsZero() || now.Before(l.NextUpdate):
					doubt = nil
				case doubt != nil:
					doubt = fmt.Errorf("has a list in tls.crl that expired on %s; make a new one, and reload", l.NextUpdate.Format(time.DateOnly))
				}
			}
			if i == 0 && doubt != nil {
				return fmt.Errorf("the certificate may be revoked: its authority %.80q %w", certificate.Issuer, doubt)
			}
		}
	}
	return nil
}
