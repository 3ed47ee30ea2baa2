package certs

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"math/big"
	"os"
)

// keyAdvice says which keys crypto/tls can use.
const keyAdvice = "make a new one with RSA of 2048 bits or more, Ed25519, or the curve P-256 (prime256v1), P-384 or P-521"

const (
	ecPublicKey = "1.2.840.10045.2.1"
	smallestRSA = 1024 // bits
)

// otherKeys names the curves and the kinds of key that OpenSSL makes, and crypto/tls cannot use.
var otherKeys = map[string]string{
	"1.3.132.0.10": "secp256k1", "1.3.132.0.32": "secp224k1", "1.3.132.0.31": "secp192k1", "1.3.132.0.33": "secp224r1",
	"1.2.840.10045.3.1.1": "prime192v1", "1.2.156.10197.1.301": "SM2",
	"1.3.132.0.16": "sect283k1", "1.3.132.0.17": "sect283r1", "1.3.132.0.36": "sect409k1", "1.3.132.0.37": "sect409r1",
	"1.3.132.0.38": "sect571k1", "1.3.132.0.39": "sect571r1",
	"1.3.36.3.3.2.8.1.1.7": "brainpoolP256r1", "1.3.36.3.3.2.8.1.1.9": "brainpoolP320r1",
	"1.3.36.3.3.2.8.1.1.11": "brainpoolP384r1", "1.3.36.3.3.2.8.1.1.13": "brainpoolP512r1",
	"1.2.840.10040.4.1": "DSA", "1.2.840.113549.1.1.10": "RSA-PSS", "1.3.101.113": "Ed448",
}

func nameOf(id asn1.ObjectIdentifier) string { return cmp.Or(otherKeys[id.String()], id.String()) }

// outline is a certificate as far as its key, which can be read even if crypto/x509 refuses it.
type outline struct {
	Signed struct {
		Version                              int `asn1:"optional,explicit,tag:0"`
		Serial                               *big.Int
		Algorithm, Issuer, Validity, Subject asn1.RawValue
		Key                                  struct{ Algorithm pkix.AlgorithmIdentifier }
	}
}

// parse is x509.ParseCertificate with errors that name the cause and the fix.
func parse(der []byte) (*x509.Certificate, error) {
	certificate, err := x509.ParseCertificate(der)
	if err == nil {
		return certificate, nil
	}
	var o outline
	if _, err := asn1.Unmarshal(der, &o); err != nil {
		return nil, errors.New("it is damaged or cut short; copy it again")
	}
	var curve asn1.ObjectIdentifier
	key := o.Signed.Key.Algorithm
	_, unnamed := asn1.Unmarshal(key.Parameters.FullBytes, &curve)
	switch {
	case o.Signed.Serial.Sign() < 0:
		return nil, errors.New("its serial number is negative; issue it again with a positive one")
	case key.Algorithm.String() != ecPublicKey:
	case unnamed != nil:
		return nil, errors.New(`its key spells out the curve's parameters; convert the key with "openssl ec -param_enc named_curve", and issue it again`)
	case otherKeys[curve.String()] != "" || err.Error() == "x509: unsupported elliptic curve":
		return nil, unsupportedCurve(nameOf(curve))
	}
	return nil, err
}

func unsupportedCurve(name string) error {
	return fmt.Errorf("its key is on the curve %s, which is not supported; %s", name, keyAdvice)
}

// usable tells why no handshake could be made with a certificate's key.
func usable(der []byte) error {
	certificate, err := parse(der)
	if err != nil {
		return err
	}
	switch key := certificate.PublicKey.(type) {
	case ed25519.PublicKey:
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P224() {
			return unsupportedCurve("secp224r1")
		}
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < smallestRSA {
			return fmt.Errorf("its RSA key has only %d bits; %s", bits, keyAdvice)
		}
	default:
		var o outline
		_, _ = asn1.Unmarshal(der, &o) // crypto/x509 has read it
		return fmt.Errorf("its key is of the kind %s, which is not supported; %s", nameOf(o.Signed.Key.Algorithm.Algorithm), keyAdvice)
	}
	return nil
}

// isDER tells whether a file starts as an ASN.1 sequence of over 127 bytes does, which no UTF-8 text can.
func isDER(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	var start [2]byte
	_, err = io.ReadFull(file, start[:])
	return err == nil && start[0] == 0x30 && start[1]&0xfc == 0x80
}
