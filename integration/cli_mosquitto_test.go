package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

const mosquittoWithLogins = `password_file passwords
acl_file acl
listener {mqtts} 127.0.0.1
cafile self.pem
certfile self.pem
keyfile self.pem
require_certificate true
listener {wss} 127.0.0.1
protocol websockets
socket_domain ipv4
certfile self.pem
keyfile self.pem
` + mosquittoOnWebSocket

// selfSigned returns a certificate for 127.0.0.1 and its key, which serve both ends.
func selfSigned(t *testing.T) string {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certErr, keyErr); err != nil {
		t.Fatal(err)
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})) + string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
}

// It is not parallel, so that no other test takes a port before Mosquitto does.
func TestPubAndSubWithMosquitto(t *testing.T) {
	m := newMosquitto(t, mosquittoWithLogins, map[string]string{
		"self.pem": selfSigned(t), "passwords": "", "acl": "topic open/#\nuser ann\ntopic ann/#\n",
	})
	if out, err := exec.Command("mosquitto_passwd", "-b", filepath.Join(m.dir, "passwords"), "ann", "secret").CombinedOutput(); err != nil {
		t.Fatalf("mosquitto_passwd: %v\n%s", err, out)
	}
	m.start()
	ports, pemFile := m.ports, filepath.Join(m.dir, "self.pem")
	at := func(scheme string) string { return " --url " + m.url(scheme) }
	trust := " --cafile " + pemFile

	roundTrip(t, at("mqtt")+" -u ann -P secret", "ann/mqtt")
	roundTrip(t, "--url ws://ann:secret@127.0.0.1:"+ports["ws"], "ann/ws")
	roundTrip(t, at("wss")+trust, "open/wss")
	roundTrip(t, "-h 127.0.0.1 -p "+ports["mqtts"]+trust+" --cert "+pemFile+" --key "+pemFile, "open/mqtts")

	for line, want := range map[string]string{
		"sub -t a -u ann -P wrong" + at("mqtt"): "refused the connection: Not authorized (0x87)",
		"pub -t ann/a -n -q 1" + at("ws"):       "refused the message: Not authorized (0x87)",
		"pub -t a -n" + at("wss"):               "name the broker's CA with --cafile",
		"pub -t a -n -p " + ports["ws"]:         "is an HTTP port",
		"pub -t a -n" + at("mqtts") + trust:     "no CONNACK",
	} {
		startCommand(t, line, "").expect(1, want)
	}
}
