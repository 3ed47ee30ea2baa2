package integration

import (
	"crypto/tls"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// The listeners of ownLogins, in order.
const (
	onCommon = iota
	onLocal
	onStaff
	onStaffToo
	onPublic
	onTrusting
)

const ownLogins = `listeners:
  - mqtt://127.0.0.1:0
  - {url: 'mqtt://127.0.0.1:0', auth: {password_file: none, acl_file: none}}
  - {url: 'mqtt://127.0.0.1:0', auth: {password_file: staff, acl_file: staff.acl}}
  - {url: 'ws://127.0.0.1:0', auth: {password_file: staff, acl_file: staff.acl}}
  - {url: 'mqtt://127.0.0.1:0', auth: {password_file: none}}
  - {url: 'mqtt://127.0.0.1:0', auth: {password_file: none, unproven_names: true}}
auth: {anonymous: true, password_file: passwords, acl_file: acl}
`

var staffAnn = options{User: "ann", Password: "another word"}

func (b *broker) putOwnLogins() {
	b.putFile("passwords", accountLine(as("ann")))
	b.putFile("acl", "pattern $mark/#\ntopic public/#\nuser ann\ntopic common/#")
	b.putFile("staff", accountLine(staffAnn))
	b.putFile("staff.acl", "pattern $mark/#\nuser ann\ntopic staff/#")
}

func startOwnLogins(t *testing.T) *broker {
	t.Helper()
	b := newBroker(t, ownLogins)
	b.putOwnLogins()
	b.start()
	return b
}

func (b *broker) connectOn(listener int, o options) *mqtttest.Client {
	b.t.Helper()
	return mqtttest.Connect(b.t, b.urls[listener], o)
}

func (b *broker) leaveSessionOn(listener int, o options) {
	b.t.Helper()
	c := b.connectOn(listener, o)
	c.Subscribe("+/1", 1)
	c.Disconnect()
}

func withSession(id string, o options) options {
	o.ID, o.Persistent = id, true
	return o
}

func (b *broker) publishToEachBranch() {
	b.t.Helper()
	publish(b.t, b.connectOn(onLocal, options{}), on("public/1", "public", ""), on("common/1", "common", ""), on("staff/1", "staff", ""))
}

func TestEachListenerHasItsOwnLogins(t *testing.T) {
	t.Parallel()
	b := startOwnLogins(t)
	expectLoginCode(t, b.urls[onStaff], options{}, loginDenied)
	expectLoginCode(t, b.urls[onStaff], as("ann"), loginWrong)
	expectLoginCode(t, b.urls[onCommon], staffAnn, loginWrong)
	expectWrites(t, b.connectOn(onCommon, as("ann")), "common/1", "staff/1")
	expectWrites(t, b.connectOn(onStaff, staffAnn), "staff/1", "common/1")
	expectWrites(t, b.connectOn(onPublic, options{User: "ann"}), "public/1", "common/1")
	expectWrites(t, b.connectOn(onTrusting, options{User: "ann"}), "common/1", "public/1")
}

func TestSessionsKeepTheirListenersRules(t *testing.T) {
	t.Parallel()
	b := startOwnLogins(t)
	local, staff, common := withSession("local", options{}), withSession("staff", staffAnn), withSession("common", as("ann"))
	b.leaveSessionOn(onLocal, local)
	b.leaveSessionOn(onStaff, staff)
	b.leaveSessionOn(onCommon, common)
	b.publishToEachBranch()
	b.killAndStart()
	b.publishToEachBranch()

	expectLoginCode(t, b.urls[onPublic], local, loginDenied)
	expectLoginCode(t, b.urls[onCommon], withSession("staff", as("ann")), loginDenied)
	expectLoginCode(t, b.urls[onTrusting], staff, loginDenied)
	expectOnly(t, b.connectOn(onLocal, local), "public common staff public common staff")
	expectOnly(t, b.connectOn(onStaffToo, staff), "staff staff")
	expectOnly(t, b.connectOn(onTrusting, common), "") // it has the same rights, so it gets an empty session
}

func TestListenersRulesHoldAcrossNodes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, ownLogins)
	for _, n := range c {
		n.putOwnLogins()
	}
	c.start()
	staff := withSession("staff", staffAnn)
	c[0].leaveSessionOn(onStaff, staff)
	c[0].publishToEachBranch()
	expectLoginCode(t, c[1].urls[onCommon], withSession("staff", as("ann")), loginDenied)
	expectOnly(t, c[1].connectOn(onStaff, staff), "staff")
}

func TestRenamingAListenersFilesEndsNoSession(t *testing.T) {
	t.Parallel()
	b := startOwnLogins(t)
	offline, online := withSession("offline", staffAnn), withSession("online", staffAnn)
	b.leaveSessionOn(onStaff, offline)
	connected := b.connectOn(onStaff, online)
	b.publishToEachBranch()
	b.putFile("crew", accountLine(staffAnn))
	b.putFile("crew.acl", "pattern $mark/#\nuser ann\ntopic staff/#")
	b.configure(strings.ReplaceAll(ownLogins, "staff", "crew"))
	b.hangUp(reloadDone)
	expectDisconnect(t, connected, loginDenied)
	b.publishToEachBranch()
	expectLoginCode(t, b.urls[onTrusting], offline, loginDenied)
	expectOnly(t, b.connectOn(onStaff, offline), "staff staff")
}

func TestListenerThatAwaitsARestartStaysClosed(t *testing.T) {
	t.Parallel()
	b := startGuarded(t, "", "", "ann")
	b.configure("listeners: [{url: 'mqtt://localhost:0', auth: {password_file: passwords}}]\nauth: {anonymous: true}")
	b.hangUp(reloadDone)
	expectLoginCode(t, b.url("mqtt"), options{}, loginDenied)
	b.connect(as("ann"))
}

// expectHandshakeRefused needs TLS 1.2, in which a client learns of the refusal before its handshake ends.
func (b *broker) expectHandshakeRefused(config *tls.Config, cause string) {
	b.t.Helper()
	config.MaxVersion = tls.VersionTLS12
	o, socket := secured(options{}, config)
	_, err := o.Network(b.t.Context(), strings.TrimPrefix(b.url("mqtts"), "mqtts://"))
	if socket.Close(); err == nil {
		b.t.Fatal("the handshake succeeded")
	}
	eventually(b.t, "the log says "+cause, func() bool { return strings.Contains(b.log.String(), cause) })
}

func TestCertificateTogetherWithAPassword(t *testing.T) {
	t.Parallel()
	b := newBroker(t, `listeners:
  - {url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, client_ca: ca.crt, require_certificate: true, user_from: none}}
  - mqtt://127.0.0.1:0
auth: {password_file: passwords}`)
	b.putFile("passwords", accountLine(as("ann")))
	ca := b.certify("127.0.0.1")
	b.start()
	device := showing(t, ca, ca, "device")
	b.expectHandshakeRefused(ca.Trust(), "didn't provide a certificate")
	alone, _ := secured(options{}, device)
	expectLoginCode(t, b.url("mqtts"), alone, loginDenied)
	wrong, _ := secured(staffAnn, device)
	expectLoginCode(t, b.url("mqtts"), wrong, loginWrong)

	// A session moves to the listener that asks for more, and not back.
	ann := withSession("plc", as("ann"))
	b.subscribeAndLeave(ann, "data")
	publish(t, b.connect(as("ann")), on("data", "first", ""))
	c, _ := connectTLS(t, b.url("mqtts"), ann, device)
	expectOnly(t, c, "first")
	c.Disconnect()
	publish(t, b.connect(as("ann")), on("data", "second", ""))
	expectOnly(t, b.connect(ann), "")
}

func TestReloadRevokesAndRequiresCertificates(t *testing.T) {
	t.Parallel()
	const settings = "auth: {anonymous: true}\nlisteners: [{url: 'mqtts://127.0.0.1:0', tls: {cert: server.crt, key: server.key, client_ca: ca.crt, crl: crl}}]"
	b := newBroker(t, settings)
	ca, tomorrow := b.certify("127.0.0.1"), time.Now().Add(24*time.Hour)
	putList := func(list string, err error) {
		if err != nil {
			t.Fatal(err)
		}
		b.putFile("crl", list)
	}
	putList(ca.Revoke(tomorrow))
	b.start()
	stolen := showing(t, ca, ca, "bob")
	stolen.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	bob, _ := connectTLS(t, b.url("mqtts"), options{}, stolen)
	ann, _ := connectTLS(t, b.url("mqtts"), options{}, showing(t, ca, ca, "ann"))
	anonymous, _ := connectTLS(t, b.url("mqtts"), options{}, ca.Trust())

	pair, _ := stolen.GetClientCertificate(nil)
	putList(ca.Revoke(tomorrow, pair.Leaf))
	b.hangUp(reloadDone)
	expectDisconnect(t, bob, loginDenied)
	b.expectHandshakeRefused(stolen, "TLS handshake: the certificate")
	ann.Ping()
	anonymous.Ping()

	b.configure(strings.Replace(settings, "crl: crl", "require_certificate: true", 1))
	b.hangUp(reloadDone)
	expectDisconnect(t, anonymous, loginDenied)
}
