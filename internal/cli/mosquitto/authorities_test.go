package mosquitto

import (
	"os"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/lab/certstest"
)

const (
	required   = open + secure + "require_certificate true;"
	requiredAs = `listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k, require_certificate: true, user_from: none, `
)

func expectError(t *testing.T, result Result, want string) {
	t.Helper()
	if got := strings.Join(result.Errors, "\n"); !strings.Contains(got, want) || result.Config != "" {
		t.Errorf("got %q and the config %q; want %q", got, result.Config, want)
	}
}

func TestFolderOfAuthoritiesCountsOnlyIfHashed(t *testing.T) {
	folders := files{"/plain/other.crt": "", "/hashed/0123abcd.0": ""}
	expect(t, convert(required+"cafile /ca;capath /plain", folders), requiredAs+"client_ca: /ca}}]", "capath: left out")
	expect(t, convert(required+"capath /hashed", folders), requiredAs+"client_ca_dir: /hashed}}]")
	expect(t, convert(required+"capath /elsewhere", folders), requiredAs+"client_ca_dir: /elsewhere}}]", "cannot be read from here")
	expect(t, convert(open+secure+"capath /plain", folders), `listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k}}]`, "capath: left out")
	expectError(t, convert(required+"capath /plain", folders), "openssl rehash")
}

func TestAuthorityWithoutItsRootStopsTheImport(t *testing.T) {
	folder := t.TempDir()
	issued := func(ca *certstest.CA, err error) (*certstest.CA, string) {
		if err != nil {
			t.Fatal(err)
		}
		text, err := os.ReadFile(ca.CertFile)
		if err != nil {
			t.Fatal(err)
		}
		return ca, string(text)
	}
	_, own := issued(certstest.NewCA(folder, "own"))
	ca, root := issued(certstest.NewCA(folder, "root"))
	ca, upper := issued(ca.Intermediate("upper"))
	_, lower := issued(ca.Intermediate("lower"))

	expectError(t, convert(required+"cafile /ca", files{"/ca": own + upper}), `"CN=upper" but not its root`)
	expectError(t, convert(required+"cafile /ca", files{"/ca": root + lower}), `"CN=lower" but not its root`)
	expectError(t, convert(required+"capath /d", files{"/d/0123abcd.0": upper, "/d/root.crt": root}), `"CN=upper" but not its root`)
	expect(t, convert(required+"cafile /ca", files{"/ca": lower + upper + own + root}), requiredAs+"client_ca: /ca}}]")
	expect(t, convert(required+"cafile /ca;capath /d", files{"/ca": upper, "/d/0123abcd.0": root}), requiredAs+"client_ca: /ca, client_ca_dir: /d}}]")
	expect(t, convert(open+secure+"cafile /ca", files{"/ca": upper}), `listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k, chain: /ca}}]`)
}
