package auth

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// These are hashes of "secret". The first two are from mosquitto_passwd 2.0.11, and the third from libcrypt.
const (
	secret6      = "$6$5KUx6VvkwDkrGG9K$9tOZPjHgdE9RYVYWO3mUAQFbkJSz7EmPW8qtKlOmysaRjL1GqlIsRSeGBsVy/QijG2trhKY2ZBZjnd5e+M0nLg=="
	secret7      = "$7$101$pwOX15BB0R6s2gWP$KfniNOFMDukRw0ZKsIdJ+rqZHlQ2w+Gv9ojeiGthGAv1D3JANSNOj1k1LKHQkYd+rO7Xn/4ka5+yd5Cdn6VGcw=="
	secretBcrypt = "$2b$04$VUzOxYNZ5f5B5suuQfQHKuB6kxQtaGV3u53DXGCqXp.QhGU0FScG6"
)

func passwordFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "passwords")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func passwordDoor(t *testing.T, text string) ByPassword {
	t.Helper()
	passwords, err := ReadPasswords(passwordFile(t, text))
	if err != nil {
		t.Fatal(err)
	}
	return ByPassword{Passwords: passwords, Gate: gateFor(2)}
}

func expectLogin(t *testing.T, door Step, user, password string, want wire.Code) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	got := wire.Success
	if _, refusal := door.Check(ctx, Claim{User: user, Password: password}); refusal != nil {
		got = refusal.Code
	}
	if got != want {
		t.Errorf("%q with %q got %#x, want %#x", user, password, got, want)
	}
}

func TestEachHashAdmitsItsPasswordAlone(t *testing.T) {
	for _, hash := range []string{secret6, secret7, secretBcrypt, "$2a" + secretBcrypt[3:], "$2y" + secretBcrypt[3:]} {
		door := passwordDoor(t, "\ufeff# staff\r\n\r\n  Zoë K : "+hash+" \r\n#old:"+hash)
		for range 2 { // the second time, the password is remembered
			for _, wrong := range []string{"", "Secret", "secret ", hash} {
				expectLogin(t, door, "Zoë K", wrong, wire.BadLogin)
			}
			expectLogin(t, door, "zoë k", "secret", wire.BadLogin) // though the decoy matches
			expectLogin(t, door, "#old", "secret", wire.BadLogin)
			expectLogin(t, door, "Zoë K", "secret", wire.Success)
		}
	}
}

func TestBadPasswordLines(t *testing.T) {
	for line, want := range map[string]string{
		"hunter2":                         "expected USER:HASH",
		":" + secret7:                     "expected USER:HASH",
		"ann:" + secret6:                  `user "ann" is listed twice`,
		"bob:":                            "the password is not hashed",
		"bob:hunter2":                     "the password is not hashed",
		"bob:$argon2i$v=19$hunter2":       "this kind of hash is not known",
		"bob:$6$hunter2":                  "the password hash is damaged",
		"bob:" + secret7[:len(secret7)-4]: "the password hash is damaged",
		"bob:" + secret7 + " # hunter2":   "the password hash is damaged",
		"bob:" + secretBcrypt[:59]:        "the password hash is damaged",
		"bob:$7$0" + secret7[6:]:          "the password hash is damaged",
		"bob:$7$99999999" + secret7[6:]:   "the hash would take many seconds",
		"bob:$2b$31" + secretBcrypt[6:]:   "the hash would take many seconds",
		"b\xf6b:" + secret7:               "this line is not UTF-8",
	} {
		path := passwordFile(t, "# staff\r\n\r\nann:"+secret7+"\r\n"+line)
		_, err := ReadPasswords(path)
		if err == nil || !strings.HasPrefix(err.Error(), path+":4: "+want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want line 4: %s", line, err, want)
		}
	}
}

func TestProvenPasswordPassesAFullGate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		before := passwordDoor(t, "ann:"+secret7+"\nbob:"+secret7)
		expectLogin(t, before, "ann", "secret", wire.Success)
		expectLogin(t, before, "bob", "secret", wire.Success)

		after := passwordDoor(t, "ann:"+secret7+"\nbob:"+secret6)
		after.Passwords.Inherit(before.Passwords)
		after.Gate.places <- struct{}{}
		expectLogin(t, after, "ann", "secret", wire.Success)
		expectLogin(t, after, "ann", "wrong", wire.Busy)
		expectLogin(t, after, "bob", "secret", wire.Busy) // his hash has changed
	})
}
