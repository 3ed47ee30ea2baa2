package auth

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

const (
	oldSecret = "the secret that is on its way out"
	newSecret = "the secret that takes its place now"
)

func sign(t *testing.T, algorithm, id string, key any, claims jwt.MapClaims) string {
	t.Helper()
	token := jwt.NewWithClaims(jwt.GetSigningMethod(algorithm), claims)
	if id != "" {
		token.Header["kid"] = id
	}
	text, err := token.SignedString(key)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func tokenStep(t *testing.T, read func(string) (Keys, error), text string) *ByToken {
	t.Helper()
	keys, err := read(fileWith(t, text))
	if err != nil {
		t.Fatal(err)
	}
	return &ByToken{Keys: keys, IsLevel: isLevel, Gate: gateFor(2)}
}

func publicPEM(key crypto.Signer) string {
	der, _ := x509.MarshalPKIXPublicKey(key.Public())
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}

func TestTokenClaims(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		step, now := tokenStep(t, ReadSecrets, oldSecret+"\r\n\r\n"+newSecret+"\n"), time.Now().Unix()
		step.Issuer, step.Audience = "plant", "mqtt"
		check := func(secret string, changes jwt.MapClaims) (*Login, *wire.Fault) {
			claims := jwt.MapClaims{"sub": "ann", "iss": "plant", "aud": []string{"web", "mqtt"}, "exp": now + 60, "nbf": now + 2, "max_level": "high"}
			maps.Copy(claims, changes)
			return step.Check(t.Context(), Claim{User: "root", Password: sign(t, "HS256", "", []byte(secret), claims)})
		}
		for _, secret := range []string{oldSecret, newSecret} {
			want := Login{"jwt", "ann", `{"max_level":"high"}`, time.Unix(now+60, 0)}
			if login, refusal := check(secret, nil); refusal != nil || *login != want {
				t.Errorf("got %v and %v", login, refusal)
			}
		}
		if login, refusal := check(newSecret, jwt.MapClaims{"exp": nil}); refusal != nil || !login.Until.IsZero() {
			t.Errorf("with no exp: got %v and %v", login, refusal)
		}
		if _, refusal := check("another", nil); refusal != badSignature {
			t.Errorf("with another secret: got %v", refusal)
		}
		for _, c := range []struct {
			claim string
			value any
			want  string
		}{
			{"exp", now, "expired"}, {"exp", 0, "expired"}, {"exp", "soon", "wrong type"}, {"nbf", now + 60, "not valid yet"},
			{"iss", "other", "issuer"}, {"iss", nil, "issuer"}, {"aud", "web", "audience"}, {"aud", nil, "audience"},
			{"sub", nil, "no sub"}, {"sub", "a\nb", "no sub"}, {"sub", 7, "wrong type"},
			{"max_level", "top", "max_level"}, {"topics", "#", "topics"},
		} {
			if _, refusal := check(newSecret, jwt.MapClaims{c.claim: c.value}); refusal == nil || refusal.Code != wire.BadLogin || !strings.Contains(refusal.Reason, c.want) {
				t.Errorf("%v: got %v", c, refusal)
			}
		}
	})
}

func TestAlgorithmMustFitTheKey(t *testing.T) {
	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	_, edKey, _ := ed25519.GenerateKey(nil)
	file := publicPEM(rsaKey) + publicPEM(ecKey) + publicPEM(edKey)
	public, secret := tokenStep(t, ReadKeys, file), tokenStep(t, ReadSecrets, newSecret)
	ann := jwt.MapClaims{"sub": "ann"}
	for algorithm, key := range map[string]any{"RS256": rsaKey, "PS512": rsaKey, "ES256": ecKey, "EdDSA": edKey} {
		expectLogin(t, public, "", sign(t, algorithm, "any", key, ann), wire.Success)
		expectLogin(t, secret, "", sign(t, algorithm, "", key, ann), wire.BadLogin)
	}
	for _, step := range []Step{public, secret} {
		expectLogin(t, step, "", sign(t, "none", "", jwt.UnsafeAllowNoneSignatureType, ann), wire.BadLogin)
		expectLogin(t, step, "", sign(t, "HS256", "", []byte(publicPEM(rsaKey)), ann), wire.BadLogin)
	}
}

func TestBadKeyFilesAreNamed(t *testing.T) {
	small, _ := rsa.GenerateKey(rand.Reader, 1024)
	private := string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(small)}))
	for _, c := range []struct {
		read       func(string) (Keys, error)
		text, want string
	}{
		{ReadSecrets, "\n", "1 to 100 secrets"}, {ReadSecrets, publicPEM(small), "key_file"}, {ReadSecrets, newSecret + "\nAA==", "wrapped"},
		{ReadKeys, newSecret, "BEGIN PUBLIC KEY"}, {ReadKeys, publicPEM(small), "2048 bits"}, {ReadKeys, private, "-pubout"},
		{ReadKeys, `{"issuer": "x"}`, "not a JWK Set"}, {ReadKeys, `{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}`, "signing keys"},
	} {
		if _, err := c.read(fileWith(t, c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestKeySetFollowsItsIssuer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		keys, tokens := map[string]string{}, map[string]string{}
		for id, about := range map[string]string{"a": `"use": "sig"`, "b": `"alg": "EdDSA"`, "enc": `"use": "enc"`, "alg": `"alg": "RS256"`} {
			public, private, _ := ed25519.GenerateKey(nil)
			keys[id] = fmt.Sprintf(`{"kty": "OKP", "crv": "Ed25519", "kid": %q, "x": %q, %s}`, id, base64.RawURLEncoding.EncodeToString(public), about)
			tokens[id] = sign(t, "EdDSA", id, private, jwt.MapClaims{"sub": "ann"})
		}
		var published atomic.Pointer[string]
		var fetches atomic.Int32
		publish := func(entries ...string) { published.Store(new(`{"keys": [` + strings.Join(entries, ",") + `]}`)) }
		newSet := func() *KeySet {
			return &KeySet{Endpoint: endpointOf(func(w http.ResponseWriter, _ *http.Request) {
				fetches.Add(1)
				if set := published.Load(); set != nil {
					fmt.Fprint(w, *set)
				} else {
					w.WriteHeader(http.StatusBadGateway)
				}
			})}
		}
		step := &ByToken{KeySet: newSet(), Gate: gateFor(2)}
		expect := func(id string, want wire.Code) {
			t.Helper()
			if _, refusal := step.Check(t.Context(), Claim{Password: tokens[id]}); codeOf(refusal) != want {
				t.Errorf("key %s: got %v, want %#x", id, refusal, want)
			}
		}
		expect("a", wire.Unavailable)
		publish(keys["a"], keys["enc"], keys["alg"], `{"kty": "new"}`)
		expect("a", wire.Success)
		expect("enc", wire.BadLogin)
		expect("alg", wire.BadLogin)

		fetches.Store(0)
		var crowd sync.WaitGroup
		for range 50 {
			crowd.Go(func() { expect("b", wire.BadLogin) })
			crowd.Go(func() { expect("a", wire.Success) })
		}
		if crowd.Wait(); fetches.Load() != 1 {
			t.Errorf("a crowd caused %d fetches", fetches.Load())
		}

		publish(keys["a"], keys["b"])
		expect("b", wire.Success)
		publish(keys["b"])
		time.Sleep(keysLast)
		expect("a", wire.BadLogin)

		published.Store(nil)
		reloaded := newSet()
		reloaded.Inherit(step.KeySet)
		step.KeySet = reloaded
		expect("b", wire.Success)
		expect("a", wire.Unavailable)
	})
}
