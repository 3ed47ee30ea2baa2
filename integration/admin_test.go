//go:build unix

package integration

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/lab/mqtttest"
)

const (
	adminOnLoopback      = "admin: {address: '127.0.0.1:0'}"
	administrativeAction = 0x98
)

// operator calls a broker's admin server.
type operator struct {
	t       *testing.T
	url     string
	headers map[string]string
	tls     *tls.Config
}

func (b *broker) operator() operator {
	b.t.Helper()
	address, _ := b.awaitLog(fields{"message": "priomq is ready"})["admin"].(string)
	return operator{t: b.t, url: address}
}

func (o operator) with(header, value string) operator {
	headers := map[string]string{}
	maps.Copy(headers, o.headers)
	headers[header], o.headers = value, headers
	return o
}

// expect makes a request such as "GET /healthz", and returns the answer.
func (o operator) expect(status int, line string) (body string, header http.Header) {
	o.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(o.t.Context(), method, o.url+path, nil)
	if err != nil {
		o.t.Fatal(err)
	}
	for name, value := range o.headers {
		request.Header.Set(name, value)
	}
	request.Host = o.headers["Host"]
	client := http.Client{Timeout: mqtttest.Patience, Transport: &http.Transport{TLSClientConfig: o.tls, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		o.t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status {
		o.t.Fatalf("%.80s with %v: got %s, %.300q and %v; want %d", line, o.headers, response.Status, text, err, status)
	}
	return string(text), response.Header
}

func fetchJSON[T any](o operator, status int, line string) (result T) {
	o.t.Helper()
	body, _ := o.expect(status, line)
	if err := json.Unmarshal([]byte(body), &result); err != nil {
		o.t.Fatalf("%s: %v in %.300q", line, err, body)
	}
	return result
}

// awaitMetrics waits for each line in turn, given without its "priomq_", and returns the last scrape.
func (o operator) awaitMetrics(lines ...string) (scrape string) {
	o.t.Helper()
	for _, line := range lines {
		eventually(o.t, "the metrics have "+line, func() bool {
			scrape, _ = o.expect(http.StatusOK, "GET /metrics")
			return strings.Contains(scrape, "\npriomq_"+line+"\n")
		})
	}
	return scrape
}

func TestMetricsFollowTheTraffic(t *testing.T) {
	t.Parallel()
	b := startBroker(t, adminOnLoopback+"\nlimits: {topic_depth: 2}")
	o := b.operator()
	countSeries := func(scrape string) int { return strings.Count(scrape, "\npriomq_") }
	idle := o.awaitMetrics(`dropped_total{level="high",reason="queue_full"} 0`, `queue_wait_seconds_count{level="low"} 0`,
		"connections 0", "store_commit_seconds_count 0", "storage_healthy 1")

	behind, release := b.hold("behind", "data")
	pub := b.connect(options{})
	publish(t, pub, on("data", "m1", "medium"), on("data", "m2", "medium"), on("data", "m3", "medium"))
	pub.Publish(on("a/b/c", "deep", "low"))
	o.awaitMetrics(`queued_messages{level="medium"} 3`, `messages_received_total{level="medium"} 3`, `messages_sent_total{level="medium"} 0`,
		`dropped_total{level="low",reason="too_deep"} 1`, `dropped_total{level="low",reason="denied"} 0`, "connections 2")

	release()
	expectOrder(t, behind, "m1 m2 m3")
	publish(t, pub, toRetain("kept", "on disk"))
	busy := o.awaitMetrics(`queued_messages{level="medium"} 0`, `queued_bytes{level="medium"} 0`, `messages_sent_total{level="medium"} 3`,
		`queue_wait_seconds_bucket{level="medium",le="0.0001"} 0`, `queue_wait_seconds_bucket{level="medium",le="3600"} 3`)
	expectSame(t, "the number of series", countSeries(busy), countSeries(idle))
	expectSame(t, "commits are timed", regexp.MustCompile(`\npriomq_store_commit_seconds_count [1-9]`).MatchString(busy), true)
}

func TestSessionsAreListedLargestBacklogFirst(t *testing.T) {
	t.Parallel()
	b := startBroker(t, adminOnLoopback)
	o := b.operator()
	b.subscribeAndLeave(options{ID: "away", Persistent: true}, "both")
	b.hold("behind", "#")
	publish(t, b.connect(options{ID: "a-publisher"}), sized(5000, on("both", "1", "low")), sized(5000, on("one", "2", "medium")))

	for query, want := range map[string]string{"": "behind away a-publisher", "?limit=1&offset=1": "away", "?offset=3": "", "?limit=0": ""} {
		page := fetchJSON[admin.Page](o, http.StatusOK, "GET /api/v1/sessions"+query)
		var ids []string
		for _, s := range page.Sessions {
			ids = append(ids, s.ID)
		}
		if got := strings.Join(ids, " "); got != want || page.Total != 3 || page.Sessions == nil {
			t.Errorf("%q gives %+v, want %q", query, page, want)
		}
	}
	behind := fetchJSON[admin.Session](o, http.StatusOK, "GET /api/v1/sessions/behind")
	expectSame(t, "behind", fmt.Sprint(behind.Online, behind.InFlight, behind.QueuedMessages, behind.Levels[1].Messages), "true 1 3 1")
	away := fetchJSON[admin.Session](o, http.StatusOK, "GET /api/v1/sessions/away")
	expectSame(t, "the thousands of bytes of a stored session", away.QueuedBytes/1000, 5)

	for line, status := range map[string]int{
		"GET /api/v1/sessions?limit=1001": 400, "GET /api/v1/sessions?offset=-1": 400, "GET /api/v1/sessions?offset=9999999999999999999": 400,
		"GET /api/v1/sessions/nobody": 404, "POST /api/v1/sessions/away/disconnect": 404, "GET /api/v2": 404, "POST /api/v1/sessions/behind/x": 404,
		"GET /api/v1/sessions/behind/disconnect": 405, "POST /api/v1/totals": 405,
	} {
		if fetchJSON[map[string]string](o, status, line)["error"] == "" {
			t.Errorf("%s gives no cause", line)
		}
	}
}

func TestAnyClientIDCanBeDisconnected(t *testing.T) {
	t.Parallel()
	b := startBroker(t, allowControls+"\n"+adminOnLoopback)
	o := b.operator()
	for _, id := range []string{"plain", "/", "a//b/", "x/disconnect", ".", "..", "-", "a b+%2F?id=#", "<b>\"ü", "\x1b[2J", strings.Repeat("/", 65535)} {
		inPath := "/api/v1/sessions/" + strings.ReplaceAll(url.PathEscape(id), ".", "%2E")
		for _, path := range []string{inPath + "/disconnect", "/api/v1/sessions/-/disconnect?id=" + url.QueryEscape(id)} {
			c := b.connect(options{ID: id})
			expectSame(t, "the id", fetchJSON[admin.Session](o, http.StatusOK, "GET "+inPath).ID, id)
			o.expect(http.StatusOK, "POST "+path)
			expectSame(t, "the code", c.Expect(packets.Disconnect).ReasonCode, administrativeAction)
			c.ExpectClosed()
		}
	}
}

func TestAdminServerKeepsOtherSitesOut(t *testing.T) {
	t.Parallel()
	b := startBroker(t, adminOnLoopback)
	o, c := b.operator(), b.connect(options{ID: "c"})
	for _, stranger := range []operator{
		o.with("Host", "rebound.example"), o.with("Host", "127.0.0.1.example"), o.with("Host", "rebound.example").with("Origin", "http://rebound.example"),
		o.with("Origin", "https://other.example"), o.with("Origin", "null"), o.with("Origin", "http://127.0.0.1:1"),
	} {
		stranger.expect(http.StatusForbidden, "GET /api/v1/sessions")
		stranger.expect(http.StatusForbidden, "POST /api/v1/sessions/c/disconnect")
	}
	publish(t, c, msg("still connected", ""))
	for _, friend := range []operator{o.with("Origin", o.url), o.with("Host", "localhost:9"), o.with("Host", "[::1]:9")} {
		_, header := friend.expect(http.StatusOK, "GET /")
		expectSame(t, "the policy is strict", strings.HasPrefix(header.Get("Content-Security-Policy"), "default-src 'self';"), true)
	}
}

func TestAdminTokenAndCertificateAreReloaded(t *testing.T) {
	t.Parallel()
	b := newBroker(t, "admin: {address: '127.0.0.1:0', token_file: token, tls: {cert: server.crt, key: server.key}}")
	b.putFile("token", "\ufefffirst-secret\r\n")
	ca := b.certify("127.0.0.1")
	b.start()
	o := b.operator()
	o.tls = ca.Trust()
	for _, path := range []string{"/", "/healthz", "/readyz"} {
		o.expect(http.StatusOK, "GET "+path)
	}
	for _, line := range []string{"GET /metrics", "GET /api/v1/totals", "GET /api/v1/sessions", "GET /api/v1/sessions/c", "POST /api/v1/sessions/c/disconnect"} {
		for _, wrong := range []string{"", "Bearer", "Bearer first-secre", "Basic first-secret", "first-secret"} {
			o.with("Authorization", wrong).expect(http.StatusUnauthorized, line)
		}
	}
	o.with("Authorization", "bearer first-secret").with("Host", "behind-a-proxy.example").expect(http.StatusOK, "GET /metrics")

	b.putFile("token", "\n")
	b.hangUp(reloadFailed)
	o.expect(http.StatusUnauthorized, "GET /metrics")

	b.putFile("token", "second-secret")
	o.tls = b.certify("127.0.0.1").Trust()
	b.hangUp(reloadDone)
	o.with("Authorization", "Bearer first-secret").expect(http.StatusUnauthorized, "GET /metrics")
	o.with("Authorization", "Bearer second-secret").expect(http.StatusOK, "GET /metrics")

	b.configure("admin: {address: none}") // the server runs on until a restart, so it keeps its guard
	b.hangUp(restartNeeded)
	o.expect(http.StatusUnauthorized, "GET /metrics")
	expectSame(t, "a token is in the log", strings.Contains(b.log.String(), "-secre"), false)
}

func TestStatusCommand(t *testing.T) {
	t.Setenv(admin.TokenVariable, "")
	b := newBroker(t, allowControls+"\nadmin: {address: '127.0.0.1:0', token_file: token, tls: {cert: server.crt, key: server.key, client_ca: ca.crt}}")
	b.putFile("token", "secret")
	if _, err := b.certify("127.0.0.1").Client("operator", "operator"); err != nil {
		t.Fatal(err)
	}
	b.start()
	const hostile = "a/\x1b[2J\u009b"
	c := b.connect(options{ID: hostile})
	file := func(flag, name string) string { return " --" + flag + " " + filepath.Join(b.dir, name) }
	status := "status --url " + b.operator().url
	startCommand(t, status, "").expect(1, "--cafile")
	status += file("cafile", "ca.crt")
	startCommand(t, status+file("token-file", "token"), "").expect(1, "cannot reach")
	status += file("cert", "operator.crt") + file("key", "operator.key")
	startCommand(t, status, "").expect(1, "--token-file")

	for flags, want := range map[string]string{"": `"a/\x1b[2J\u009b"  -`, " --json": `"id":"a/\u001b[2J\u009b"`} {
		run := startCommand(t, status+file("token-file", "token")+flags, "")
		if err := run.cmd.Wait(); err != nil || !strings.Contains(run.stdout.String(), want) {
			t.Errorf("status%s gives %v, %q and %q; want %s", flags, err, &run.stdout, &run.stderr, want)
		}
	}
	t.Setenv(admin.TokenVariable, "secret")
	startCommand(t, status+" --disconnect nobody", "").expect(1, `no client with the id "nobody" is connected`)
	startCommand(t, status+" --disconnect "+hostile, "").expect(0, `disconnected "a/\x1b[2J\u009b"`+"\n")
	expectSame(t, "the code", c.Expect(packets.Disconnect).ReasonCode, administrativeAction)

	startCommand(t, status+" --limit 5000", "").expect(2, "--limit takes 0 to 1000")
	startCommand(t, "status --url "+b.url("mqtt"), "").expect(2, "not an admin server's URL")
	startCommand(t, "status --url http"+strings.TrimPrefix(b.url("ws"), "ws"), "").expect(1, "not as priomq does")
}
