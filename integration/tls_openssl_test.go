package integration

import (
	"crypto/tls"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/lab/certstest"
)

// openssl runs that program in the broker's folder, and returns its output.
func (b *broker) openssl(line string, more ...string) string {
	b.t.Helper()
	out, err := b.opensslCommand(line, more...).CombinedOutput()
	if err != nil {
		b.t.Fatalf("openssl %s: %v\n%s", line, err, out)
	}
	return string(out)
}

func (b *broker) opensslCommand(line string, more ...string) *exec.Cmd {
	needTool(b.t, "openssl", "openssl")
	cmd := exec.CommandContext(b.t.Context(), "openssl", append(strings.Fields(line), more...)...)
	cmd.Dir = b.dir
	return cmd
}

const (
	newCertificate = "req -x509 -nodes -days 1 -subj /CN=localhost -keyout server.key -out server.crt -newkey "
	newClient      = "req -x509 -nodes -days 1 -CA ca.crt -CAkey ca.key -keyout client.key -out client.crt -newkey ec -pkeyopt ec_paramgen_curve:P-256"
)

func TestOldSuitesAndVersionsOnlyWhereNamed(t *testing.T) {
	t.Parallel()
	b := newBroker(t, `listeners:
  - {url: 'mqtts://127.0.0.1:0', `+serverTLS+`}
  - url: mqtts://127.0.0.1:0
    tls: {cert: server.crt, key: server.key, min_version: 1.0, ciphers: 'AES128-SHA:TLS_RSA_WITH_AES_128_GCM_SHA256, ECDHE-RSA-AES128-SHA256'}
  - {url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, min_version: 1.3}}`)
	b.openssl(newCertificate + "rsa:2048")
	b.start()
	for offer, want := range map[string]string{
		"-tls1_2 -cipher AES128-SHA":                  "no yes no",
		"-tls1_2 -cipher AES128-GCM-SHA256":           "no yes no",
		"-tls1_2 -cipher ECDHE-RSA-AES128-SHA256":     "no yes no",
		"-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256": "yes no no",
		"-tls1 -cipher AES128-SHA:@SECLEVEL=0":        "no yes no",
		"-tls1_3":                                     "yes yes yes",
	} {
		var got []string
		for _, url := range b.urls {
			err := b.opensslCommand("s_client "+offer, "-connect", strings.TrimPrefix(url, "mqtts://")).Run()
			got = append(got, map[bool]string{true: "yes", false: "no"}[err == nil])
		}
		expectSame(t, offer, strings.Join(got, " "), want)
	}
}

func TestSmallRecordsOnRequest(t *testing.T) {
	t.Parallel()
	const unpaced = "pacing: 'off', " + serverTLS // on a busy machine the pacer would choose smaller records still
	b := newBroker(t, "listeners: ['mqtt://127.0.0.1:0', {url: 'mqtts://127.0.0.1:0', "+unpaced+"}, {url: 'wss://127.0.0.1:0', "+unpaced+"}]")
	b.openssl(newCertificate + "rsa:2048")
	b.start()
	publish(t, b.connect(options{}), retained(on("a", strings.Repeat("x", 5000)+"the end", "")))
	const connect, subscribe = "\x10\x0c\x00\x04MQTT\x04\x02\x00\x3c\x00\x00", "\x82\x06\x00\x01\x00\x01a\x00"
	const upgrade = "GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n" +
		"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n"
	const frame = "\x82\x96\x00\x00\x00\x00" // of 22 bytes, masked with zeros
	headers := regexp.MustCompile(`<<<.*RecordHeader.*\n +(..) 03 03 (..) (..)`)
	for _, c := range []struct{ scheme, version string }{{"mqtts", "-tls1_2"}, {"mqtts", "-tls1_3"}, {"wss", "-tls1_2"}, {"wss", "-tls1_3"}} {
		address, _, _ := strings.Cut(strings.TrimPrefix(b.url(c.scheme), c.scheme+"://"), "/")
		version, overhead := c.version, map[string]int64{"-tls1_2": 24, "-tls1_3": 17}[c.version]
		cmd, log := b.opensslCommand("s_client -quiet -msg -maxfraglen 512 -cipher AESGCM "+version, "-connect", address), new(brokerLog)
		cmd.Stdout = log
		in, err := cmd.StdinPipe()
		if err == nil {
			err = cmd.Start()
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = cmd.Wait() })
		if c.scheme == "wss" {
			fmt.Fprint(in, upgrade)
			eventually(t, "the upgrade is answered", func() bool { return strings.Contains(log.String(), "101 Switching") })
			fmt.Fprint(in, frame)
		}
		fmt.Fprint(in, connect+subscribe)
		eventually(t, "the message has come", func() bool { return strings.Contains(log.String(), "the end") })
		out := log.String()
		if version == "-tls1_3" {
			_, out, _ = strings.Cut(out, "Finished")
		}
		largest := map[string]int64{}
		for _, header := range headers.FindAllStringSubmatch(out, -1) {
			size, _ := strconv.ParseInt(header[2]+header[3], 16, 32)
			largest[header[1]] = max(largest[header[1]], size)
		}
		expectSame(t, c.scheme+" "+version+": the largest record of data", largest["17"]-overhead, 512)
		if version == "-tls1_2" {
			expectSame(t, "the largest record of the handshake", largest["16"], 512)
		}
	}
}

func TestUnusableCertificateNamesTheCause(t *testing.T) {
	t.Parallel()
	const curve = "ec -pkeyopt ec_paramgen_curve:"
	for key, cause := range map[string]string{
		curve + "secp256k1":                            "the curve secp256k1",
		curve + "brainpoolP256r1":                      "the curve brainpoolP256r1",
		curve + "P-224":                                "the curve secp224r1",
		curve + "P-256 -pkeyopt ec_param_enc:explicit": "spells out the curve's parameters",
		curve + "P-256 -set_serial -5":                 "serial number is negative",
		curve + "P-256 -outform DER":                   "binary, not PEM",
		"rsa:512":                                      "only 512 bits",
		"ed448":                                        "the kind Ed448",
	} {
		b := newBroker(t, "listeners: [{url: 'mqtts://127.0.0.1:0', "+serverTLS+"}]")
		b.openssl(newCertificate + key)
		startCommand(t, "check -c "+filepath.Join(b.dir, "config.yaml"), "").expect(1, cause)
	}
}

func TestUserFromACertificate(t *testing.T) {
	t.Parallel()
	const listener = "  - {url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, client_ca: ca.crt, user_from: %s}}\n"
	b := newBroker(t, fmt.Sprintf("auth: {acl_file: acl}\nlisteners:\n"+strings.Repeat(listener, 3), "common_name", "first_common_name", "subject"))
	ca := b.certify("127.0.0.1")
	b.openssl(newClient, "-utf8", "-multivalue-rdn", "-subj", `/DC=org/O=Müller, "Söhne"/OU=#a+UID=7 /CN=first/CN=last/emailAddress=a@example.org`)
	subject := strings.TrimPrefix(b.openssl("x509 -in client.crt -noout -subject -nameopt RFC2253"), "subject=")
	b.putFile("acl", "user last\ntopic 0\nuser first\ntopic 1\nuser "+subject+"topic 2")
	b.start()
	for i, url := range b.urls {
		c, _ := connectTLS(t, url, options{}, b.showingFiles(ca))
		expectWrites(t, c, strconv.Itoa(i), strconv.Itoa((i+1)%3))
	}
}

// showingFiles returns the settings of a client that has client.crt.
func (b *broker) showingFiles(ca *certstest.CA) *tls.Config {
	b.t.Helper()
	pair, err := tls.LoadX509KeyPair(filepath.Join(b.dir, "client.crt"), filepath.Join(b.dir, "client.key"))
	if err != nil {
		b.t.Fatal(err)
	}
	config := ca.Trust()
	config.Certificates = []tls.Certificate{pair}
	return config
}

func TestRevocationListOfVersion1AndAHashedFolder(t *testing.T) {
	t.Parallel()
	b := newBroker(t, "listeners: [{url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, client_ca_dir: ., crl: revoked}}]")
	ca := b.certify("127.0.0.1")
	b.openssl("rehash .")
	b.openssl(newClient + " -subj /CN=bob")
	b.putFile("index", "")
	b.putFile("ca.cnf", "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncertificate=ca.crt\nprivate_key=ca.key\ndefault_md=sha256\ndefault_crl_days=1\n")
	b.openssl("ca -config ca.cnf -revoke client.crt")
	b.openssl("ca -config ca.cnf -gencrl -out revoked")
	expectSame(t, "the list has version 1", strings.Contains(b.openssl("crl -in revoked -noout -text"), "Version 1"), true)
	b.start()
	b.expectHandshakeRefused(b.showingFiles(ca), "is revoked")
	connectTLS(t, b.url("mqtts"), options{}, showing(t, ca, ca, "ann"))
}

func TestChainIsCompleted(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"chain", "client_ca"} {
		b := newBroker(t, "auth: {anonymous: true}\nlisteners: [{url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, "+key+": site.crt}}]")
		root := b.certify("127.0.0.1")
		site, err := root.Intermediate("site")
		if err == nil {
			_, err = site.Server("server", "127.0.0.1")
		}
		if err != nil {
			t.Fatal(err)
		}
		b.start()
		connectTLS(t, b.url("mqtts"), options{}, root.Trust())
	}
}

func TestRequiredCertificateMustBeAClients(t *testing.T) {
	t.Parallel()
	for extension, cause := range map[string]string{
		"keyUsage=keyEncipherment": "keyUsage has digitalSignature", "keyUsage=digitalSignature": "",
		"nsCertType=server": "nsCertType is client", "nsCertType=client,email": "",
	} {
		// A broker for each, as the log holds back repeated refusals.
		b := newBroker(t, "listeners: [{url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, client_ca: ca.crt, require_certificate: true}}]")
		ca := b.certify("127.0.0.1")
		b.start()
		b.openssl(newClient + " -subj /CN=ann -addext " + extension)
		if cause == "" {
			connectTLS(t, b.url("mqtts"), options{}, b.showingFiles(ca))
		} else {
			b.expectHandshakeRefused(b.showingFiles(ca), cause)
		}
	}
}
