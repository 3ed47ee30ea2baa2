package integration

import "testing"

// These tests are not parallel, for the reason given in javascript_test.go.

func TestDashboardArithmetic(t *testing.T) {
	nodeTest(t, "test/dashboard.test.js")
}

func TestDashboardInChromium(t *testing.T) {
	needTool(t, "chromium", "chromium")
	const token, admin = "open sesame", "admin: {address: 127.0.0.1:0}\n"
	page := func(b *broker) string {
		return b.awaitLog(fields{"message": "priomq is ready"})["admin"].(string)
	}

	open := startBroker(t, admin)
	tcpOnly := startBroker(t, admin+`listeners: ["mqtt://127.0.0.1:0"]`)
	guarded := newBroker(t, `
admin: {address: 127.0.0.1:0, token_file: token}
listeners: [{url: "ws://127.0.0.1:0/mqtt", proxy_protocol: true}]
auth: {password_file: passwords}
priority: {key: urgency, levels: [alarm, bulk]}`)
	guarded.putFile("token", token)
	guarded.putFile("passwords", accountLine(options{User: "operator", Password: "secret"}))
	guarded.start()

	nodeTest(t, "test/live/dashboard.js", "BROKER_URL="+open.url("mqtt"), "OPEN_PAGE="+page(open),
		"TCP_ONLY_PAGE="+page(tcpOnly), "GUARDED_PAGE="+page(guarded), "TOKEN="+token)
}
