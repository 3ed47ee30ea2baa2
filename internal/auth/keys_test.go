package auth

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

func TestRSAAndECKeysInASet(t *testing.T) {
	text := base64.RawURLEncoding.EncodeToString
	rsaKey, err := rsa.GenerateKey(rand.Reader, soundRSA)
	if err != nil {
		t.Fatal(err)
	}
	private := map[string]any{"RS256": rsaKey, "PS512": rsaKey}
	set := fmt.Sprintf(`{"kty": "RSA", "n": %q, "e": "AQAB"}`, text(rsaKey.N.Bytes()))
	for algorithm, curve := range map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()} {
		key, err := ecdsa.GenerateKey(curve, rand.Reader)
		if err != nil {
			t.Fatal(err)
		}
		point, err := key.PublicKey.Bytes() // a 4, x and y
		if err != nil {
			t.Fatal(err)
		}
		y := 1 + len(point)/2
		private[algorithm] = key
		set += fmt.Sprintf(`, {"kty": "EC", "crv": %q, "x": %q, "y": %q}`, curve.Params().Name, text(point[1:y]), text(point[y:]))
	}
	step := tokenStep(t, ReadKeys, `{"keys": [`+set+`]}`)
	for algorithm, key := range private {
		login, refusal := step.Check(t.Context(), Claim{Password: sign(t, algorithm, "", key, jwt.MapClaims{"sub": "ann"})})
		if login == nil || login.User != "ann" {
			t.Errorf("%s: got %v and %v", algorithm, login, refusal)
		}
	}
}
