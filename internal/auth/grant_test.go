package auth

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func isLevel(label string) bool { return label == "high" || label == "2" }

func offered(t *testing.T, text string) (Grant, error) {
	t.Helper()
	var offer Offer
	if err := json.Unmarshal([]byte(text), &offer); err != nil {
		t.Fatal(err)
	}
	return offer.Grant(isLevel)
}

func granted(t *testing.T, text string) Grant {
	t.Helper()
	grant, err := offered(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return grant
}

func fileWith(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Stored sessions and other nodes hold these bytes.
func TestGrantEncoding(t *testing.T) {
	for offer, want := range map[string]Grant{
		`{"max_level": null, "other": 1}`:                         ``,
		`{"max_level": 2}`:                                        `{"max_level":"2"}`,
		`{"topics": null}`:                                        `{"topics":{}}`,
		`{"topics": ["b", "a", "b"], "max_level": "high"}`:        `{"topics":{"readwrite":["a","b"]},"max_level":"high"}`,
		`{"topics": {"write": ["w"], "read": ["r"], "deny": []}}`: `{"topics":{"read":["r"],"write":["w"]}}`,
	} {
		if got := granted(t, offer); got != want {
			t.Errorf("%s gives %s, want %s", offer, got, want)
		}
	}
}

func TestBadOffersAreNamed(t *testing.T) {
	for offer, want := range map[string]string{
		`{"max_level": "top"}`:       `max_level "top"`,
		`{"max_level": true}`:        `max_level "true"`,
		`{"topics": "a/#"}`:          "must be a list",
		`{"topics": ["a/#/b"]}`:      `"a/#/b" in topics`,
		`{"topics": {"pub": ["a"]}}`: `"pub" in topics`,
		`{"topics": ["` + strings.Repeat("a", largestGrant) + `"]}`: "over 32 KiB",
	} {
		if _, err := offered(t, offer); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %s", offer, err, want)
		}
	}
}

func TestGrantedTopicsReplaceWhatTheFileAllowsAndNotWhatItDenies(t *testing.T) {
	acl, err := ReadACL(fileWith(t, "user ann\ntopic file\npattern deny a/keys"))
	if err != nil {
		t.Fatal(err)
	}
	topics := granted(t, `{"topics": {"read": ["a/#"], "write": ["b"], "deny": ["a/not"]}}`)
	for want, access := range map[string]*Access{
		"r:a/x r:a/keys w:b": (*ACL)(nil).For("ann", "c").With(topics),
		"r:a/x w:b":          acl.For("ann", "c").With(topics),
		"r:file w:file":      acl.For("ann", "c").With(granted(t, `{"max_level": "high"}`)),
		"":                   acl.For("ann", "c").With("damaged"),
	} {
		var got []string
		for name := range strings.FieldsSeq("a/x a/keys a/not b file $SYS/x") {
			if access.MayRead(name) {
				got = append(got, "r:"+name)
			}
			if access.MayWrite(name) {
				got = append(got, "w:"+name)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestCoversWithGrantsAndNoFile(t *testing.T) {
	var all *Access
	plant := all.With(granted(t, `{"topics": ["plant/#"]}`))
	most := all.With(granted(t, `{"topics": {"read": ["#"], "deny": ["plant/keys"]}}`))
	for i, c := range []struct {
		taker, owner *Access
		filter       string
		want         bool
	}{
		{all, plant, "#", true}, {plant, all, "#", false}, {plant, all, "plant/+", true},
		{most, plant, "#", false}, {most, plant, "plant/door", true}, {most, all, "$SYS/#", false},
	} {
		if got := c.taker.Covers(c.owner, []string{c.filter}); got != c.want {
			t.Errorf("case %d: got %v", i, got)
		}
	}
}
