//go:build unix

package integration

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

func TestReloadFollowsTheIssuersKeys(t *testing.T) {
	t.Parallel()
	var published atomic.Value
	rotate := func(id string) options {
		public, private, _ := ed25519.GenerateKey(nil)
		published.Store(fmt.Sprintf(`{"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": %q, "x": %q}]}`, id, base64.RawURLEncoding.EncodeToString(public)))
		token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims{"sub": id, "aud": "mqtt"})
		token.Header["kid"] = id
		text, _ := token.SignedString(private)
		return options{Password: text}
	}
	issuer := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, published.Load()) }))
	t.Cleanup(issuer.Close)
	b := newBroker(t, fmt.Sprintf("auth: {jwt: {jwks_url: %q, ca: issuer.crt, audience: mqtt}}", issuer.URL))
	b.putFile("issuer.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.Certificate().Raw})))
	b.start()

	first := b.connect(rotate("first"))
	second := b.connect(rotate("second"))
	first.Ping()
	b.hangUp(reloadDone)
	expectDisconnect(t, first, loginDenied)
	second.Ping()
}

func TestReloadAsksTheServiceAgain(t *testing.T) {
	t.Parallel()
	var changed atomic.Bool
	b := startBroker(t, serviceAuth(t, func(w http.ResponseWriter, login map[string]string) {
		switch user := login["user"]; {
		case !changed.Load():
		case user == "removed":
			w.WriteHeader(http.StatusUnauthorized)
		case user == "limited":
			fmt.Fprint(w, `{"topics": []}`)
		case user == "unlucky":
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	same, removed, limited, unlucky := b.connect(as("same")), b.connect(as("removed")), b.connect(as("limited")), b.connect(as("unlucky"))
	changed.Store(true)
	b.hangUp(reloadDone)
	expectDisconnect(t, removed, loginDenied)
	expectDisconnect(t, limited, loginDenied)
	b.awaitText("it answered with status 502")
	same.Ping()
	unlucky.Ping()
}
