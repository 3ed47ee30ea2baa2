package auth

import (
	"os"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// These are from libargon2. The second has the costs and sizes that Mosquitto chooses.
const (
	argon2Salt       = "$c2l4dGVlbi1ieXRlLXNsdA$"
	argon2Tail       = argon2Salt + "vgIe/Djirgeij6Z1yhttcm7ncd1oRhvQoUPVqTM2kb0"
	secretArgon2     = "$argon2id$v=19$m=64,t=2,p=2" + argon2Tail
	secretArgon2Full = "$argon2id$v=19$m=47104,t=1,p=1$AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vMDEyMzQ1Njc4OTo7PD0+Pw$" +
		"jN8KVtBuy9rOg+xx4HEO7K//Ei2hf4aegEDgCD4okj4rugUys2dVUsAyHcBFDFrGlWl198NIEs4dtHiTXPgqvA"
	emptyArgon2 = "$argon2id$v=19$m=64,t=2,p=2" + argon2Salt + "OsrSbXGmMFP1xJv4wgQw6T5TZdYvdEDRjeNIe6CvwhA"
)

func TestArgon2AndThirdFields(t *testing.T) {
	for _, text := range []string{secretArgon2, secretArgon2Full, secretArgon2 + ":", secret7 + ":night shift", secretBcrypt + " : a:b"} {
		door := passwordDoor(t, "ann:"+text)
		expectLogin(t, door, "ann", "Secret", wire.BadLogin)
		expectLogin(t, door, "ann", "secret", wire.Success)
	}
}

func TestArgon2IsBounded(t *testing.T) {
	for text, want := range map[string]string{
		"v=19$m=262145,t=1,p=1" + argon2Tail:      "over 256 MiB",
		"v=19$m=4096,t=1,p=17" + argon2Tail:       "16 threads",
		"v=19$m=65536,t=65,p=1" + argon2Tail:      "many seconds",
		"v=19$m=64,t=2147483647,p=1" + argon2Tail: "many seconds",
		"v=19$m=4294967360,t=1,p=1" + argon2Tail:  "damaged",
		"v=19$m=64,t=0,p=1" + argon2Tail:          "damaged",
		"v=19$m=64,t=1,p=0" + argon2Tail:          "damaged",
		"v=19$m=0,t=1,p=1" + argon2Tail:           "damaged",
		"v=19$m=64,t=1,p=1,data=AA" + argon2Tail:  "damaged",
		"v=19$m=64,t=1,p=1" + argon2Salt:          "damaged", // an empty digest would match any password
		"v=16$m=64,t=1,p=1" + argon2Tail:          "only version 19",
	} {
		if _, err := parseHash("$argon2id$" + text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestEntryOfAnEmptyPasswordAdmitsNobody(t *testing.T) {
	hashes := []string{emptyArgon2}
	for _, hasher := range []Hasher{HashPBKDF2, HashBcrypt} {
		text, err := hasher("")
		if err != nil {
			t.Fatal(err)
		}
		hashes = append(hashes, text)
	}
	for _, text := range hashes {
		door := passwordDoor(t, "sensor:"+text+"\nann:"+secret7)
		for _, password := range []string{"", "\x00", "\x00\x00", strings.Repeat("\x00", 72) + "x"} {
			expectLogin(t, door, "sensor", password, wire.BadLogin)
		}
		expectLogin(t, door, "ann", "secret", wire.Success)
	}
}

func TestOnlyAPasswordFileIsEdited(t *testing.T) {
	for text, isOne := range map[string]bool{
		"":                                        true,
		"# staff\n":                               true,
		"ann:\nZoë K : " + secret7 + "\r\n":       true,
		"ann:plain\nbob:plain too":                true,
		"bob:" + secret6 + ":02:00:5e:00:53:01":   true,
		"listeners:\n  - mqtt://localhost\n":      false,
		"log: {level: debug}":                     false,
		"topic: $SYS/#":                           false,
		"users:\n  ann: " + secretBcrypt:          false,
		`{"clients":[]}`:                          false,
		"user ann\ntopic read a/#\n":              false,
		"listener 1883\naddress example:1883":     false,
		"-----BEGIN CERTIFICATE-----\n":           false,
		"root:x:0:0:root:/root:/bin/sh":           false,
		"root:" + secret6 + ":19000:0:99999:7:::": false,
		"\x7fELF\x00\xff":                         false,
	} {
		for name, edit := range map[string]func(path, user, hash string) error{"set": SetPassword, "create": CreatePasswords} {
			path := passwordFile(t, text)
			err := edit(path, "ann", secret7)
			after, _ := os.ReadFile(path)
			if (err == nil) != isOne || (string(after) != text) != isOne {
				t.Errorf("%s in %q gave %v, and left %q", name, text, err, after)
			}
		}
	}
}
