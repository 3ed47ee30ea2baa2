package auth

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/MicahParks/jwkset"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/settings/textfile"
)

const (
	largestKeys = 1 << 20
	// mostKeys bounds the signatures that one token is tried against.
	mostKeys = 100

	// RFC 7518 asks for these sizes.
	soundSecret = 32
	soundRSA    = 2048
)

// Keys verify the signatures of tokens.
type Keys []key

type key struct {
	id         string // or empty
	algorithms []string
	material   any
}

// ReadSecrets reads a file with one HMAC secret on each line.
func ReadSecrets(path string) (keys Keys, err error) {
	text, err := textfile.Read(path, largestKeys)
	if err != nil {
		return nil, err
	}
	const fix = `make one with "openssl rand -hex 32"`
	if strings.Contains(text, "-----BEGIN") { // anyone could sign with a public key
		return nil, fmt.Errorf("%s holds a PEM key, not a secret; name it in key_file instead", path)
	}
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); wire.HasControls(line) {
			return nil, fmt.Errorf("%s is not text; %s", path, fix)
		} else if line != "" {
			keys = append(keys, key{algorithms: []string{"HS256", "HS384", "HS512"}, material: []byte(line)})
		}
	}
	switch {
	case len(keys) == 0 || len(keys) > mostKeys:
		return nil, fmt.Errorf("%s must hold 1 to %d secrets, one a line; %s", path, mostKeys, fix)
	case len(keys) > 1 && keys.Weak(): // it may be a comment, or the end of a wrapped line
		return nil, fmt.Errorf("%s has several lines, each of which is a secret, and one has under %d bytes; remove it, or join a wrapped line", path, soundSecret)
	}
	return keys, nil
}

// Weak tells whether there is a secret that is short enough to be guessed from a token.
func (k Keys) Weak() bool {
	return slices.ContainsFunc(k, func(k key) bool {
		secret, is := k.material.([]byte)
		return is && len(secret) < soundSecret
	})
}

// ReadKeys reads a file of PEM public keys or certificates, or a JWK Set.
func ReadKeys(path string) (Keys, error) {
	text, err := textfile.Read(path, largestKeys)
	if err != nil {
		return nil, err
	}
	parse := parsePEM
	if strings.HasPrefix(strings.TrimSpace(text), "{") {
		parse = parseKeySet
	}
	keys, err := parse([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return keys, nil
}

func parsePEM(text []byte) (keys Keys, err error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		var public any
		switch block.Type {
		case "PUBLIC KEY":
			public, err = x509.ParsePKIXPublicKey(block.Bytes)
		case "RSA PUBLIC KEY":
			public, err = x509.ParsePKCS1PublicKey(block.Bytes)
		case "CERTIFICATE":
			var certificate *x509.Certificate
			if certificate, err = x509.ParseCertificate(block.Bytes); err == nil {
				public = certificate.PublicKey
			}
		default:
			err = fmt.Errorf(`%.40q is not a public key; write that with "openssl pkey -in PRIVATE.pem -pubout"`, block.Type)
		}
		if err != nil {
			return nil, err
		}
		algorithms := algorithmsFor(public)
		if algorithms == nil {
			return nil, errors.New("a key is not " + keyKinds)
		}
		keys = append(keys, key{algorithms: algorithms, material: public})
	}
	if len(keys) == 0 || len(keys) > mostKeys {
		return nil, fmt.Errorf("it must hold 1 to %d keys, each with BEGIN PUBLIC KEY or BEGIN CERTIFICATE", mostKeys)
	}
	return keys, nil
}

const keyKinds = "RSA of 2048 bits or more, ECDSA on P-256, P-384 or P-521, or Ed25519"

// algorithmsFor returns those that a public key signs with, or nil if it is not fit for any.
func algorithmsFor(public any) []string {
	switch public := public.(type) {
	case *rsa.PublicKey:
		if public.N.BitLen() >= soundRSA {
			return []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}
		}
	case *ecdsa.PublicKey:
		return map[int][]string{256: {"ES256"}, 384: {"ES384"}, 521: {"ES512"}}[public.Params().BitSize]
	case ed25519.PublicKey:
		return []string{"EdDSA"}
	}
	return nil
}

// parseKeySet skips the keys that it cannot use, as RFC 7517 asks. A secret is one of those, since a set is public.
func parseKeySet(text []byte) (keys Keys, err error) {
	var set struct{ Keys []json.RawMessage }
	if json.Unmarshal(text, &set) != nil || set.Keys == nil {
		return nil, errors.New(`it is not a JWK Set, which is JSON like {"keys": [...]}`)
	}
	for _, entry := range set.Keys {
		// Its validation is of certificates and thumbprints, which are not used.
		jwk, err := jwkset.NewJWKFromRawJSON(entry, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{SkipAll: true})
		if err != nil {
			continue
		}
		about := jwk.Marshal()
		algorithms := slices.DeleteFunc(algorithmsFor(jwk.Key()), func(name string) bool { return about.ALG != "" && name != string(about.ALG) })
		verifies := (about.USE == "" || about.USE == jwkset.UseSig) && (len(about.KEYOPS) == 0 || slices.Contains(about.KEYOPS, jwkset.KeyOpsVerify))
		if verifies && len(algorithms) > 0 {
			keys = append(keys, key{about.KID, algorithms, jwk.Key()})
		}
	}
	if len(keys) == 0 || len(keys) > mostKeys {
		return nil, fmt.Errorf("the set must hold 1 to %d signing keys that are %s", mostKeys, keyKinds)
	}
	return keys, nil
}
