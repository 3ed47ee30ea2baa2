//go:build unix

package integration

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// watch returns a function that waits for a watch's next message, or for the error that ends it.
func (o operator) watch(filter string) (next func() string) {
	o.t.Helper()
	lines := make(chan string, 100)
	ctx, stop := context.WithCancel(context.Background())
	o.t.Cleanup(stop)
	go func() {
		lines <- fmt.Sprint(admin.Client{URL: o.url}.Watch(ctx, filter, func(e admin.WatchEvent) error {
			if m := e.Message; m != nil {
				lines <- m.Level + " " + m.Topic + " " + m.Payload
			} else {
				lines <- e.Watching
			}
			return nil
		}))
	}()
	next = func() string {
		select {
		case line := <-lines:
			return line
		case <-time.After(mqtttest.Patience):
			return "nothing"
		}
	}
	expectSame(o.t, "the first event", next(), filter)
	return next
}

func (o operator) retained(query string) (topics string) {
	o.t.Helper()
	for _, m := range fetchJSON[admin.RetainedPage](o, http.StatusOK, "GET /api/v1/retained"+query).Messages {
		topics += m.Topic + "=" + m.Payload + " "
	}
	return strings.TrimSpace(topics)
}

func (o operator) backlog(id string) string {
	o.t.Helper()
	return fmt.Sprint(fetchJSON[admin.TopicPage](o, http.StatusOK, "GET /api/v1/sessions/"+id+"/backlog").Topics)
}

func TestOperatorLooksIntoAClient(t *testing.T) {
	t.Parallel()
	b := startBroker(t, adminOnLoopback)
	o := b.operator()
	b.subscribeAndLeave(options{ID: "Panel-1", Persistent: true}, "plant/#")
	b.hold("panel-2", "plant/+")
	frame := sized(100_000, on("plant/camera", "frame", "low"))
	publish(t, b.connect(options{ID: "camera"}), frame, frame, frame, frame, on("plant/state", "on", "medium"))

	expectSame(t, "the backlog on disk", o.backlog("Panel-1"), "[{plant/camera low 4 400000} {plant/state medium 1 2}]")
	expectSame(t, "the backlog in memory", o.backlog("panel-2"), "[{plant/camera low 4 400000} {$hold/panel-2 high 1 5} {plant/state medium 1 2}]")
	expectSame(t, "a page of subscriptions", fetchJSON[admin.SubscriptionPage](o, http.StatusOK, "GET /api/v1/sessions/panel-2/subscriptions?offset=1"),
		admin.SubscriptionPage{Total: 2, Offset: 1, Subscriptions: []admin.Subscription{{Filter: "plant/+", QoS: 2}}})
	for query, want := range map[string]int{"": 3, "search=PANEL": 2, "search=camera": 1, "subscribers=true": 2, "search=camera&subscribers=true": 0} {
		expectSame(t, query, fetchJSON[admin.Page](o, http.StatusOK, "GET /api/v1/sessions?"+query).Total, want)
	}
	o.expect(http.StatusNotFound, "GET /api/v1/sessions/nobody/subscriptions")
	o.expect(http.StatusConflict, "DELETE /api/v1/sessions/panel-2?offline=true")

	at := " --url " + o.url
	awaitLines(t, "clients --search panel"+at, "sessions: 2", "Panel-1 .*")
	awaitLines(t, "clients show Panel-1"+at, "plant/# 2 false false 0", `plant/camera low 4 390\.6KiB`)
	expectSame(t, "the deletion", output(t, "clients delete Panel-1"+at), "deleted Panel-1\n")
	o.expect(http.StatusNotFound, "GET /api/v1/sessions/Panel-1/backlog")
}

func TestOperatorBrowsesAndDeletesRetainedMessages(t *testing.T) {
	t.Parallel()
	b := startBroker(t, adminOnLoopback)
	o := b.operator()
	at := " --url " + o.url
	publish(t, b.connect(options{}), toRetain("a/b/c", "3"), toRetain("a", "1"), toRetain("a/b", "\x1b[2J"), toRetain("z", "\xff"))
	expectSame(t, "all", o.retained(""), "a=1 a/b=\x1b[2J a/b/c=3 z=/w==")
	expectSame(t, "a page", o.retained("?filter=a/%23&offset=1&limit=1&payload_limit=2"), "a/b=\x1b[")
	awaitLines(t, "retained tree"+at, "branches: 3", `\$SYS .*`, "a 3 6B 1", `z 1 1B \(1B, not text\)`)
	awaitLines(t, "retained tree -t a"+at, "branches: 1", `a/b 2 5B "\\x1b\[2J"`)
	totals := fetchJSON[admin.Totals](o, http.StatusOK, "GET /api/v1/totals")
	expectSame(t, "those outside $SYS", totals.Retained-totals.RetainedSys, 4)

	for _, line := range []string{"DELETE /api/v1/retained", "GET /api/v1/retained?filter=a%23", "GET /api/v1/retained?payload_limit=99999", "GET /api/v1/retained/tree?prefix=a"} {
		o.expect(http.StatusBadRequest, line)
	}
	o.expect(http.StatusConflict, "DELETE /api/v1/retained?filter=$SYS/%23")
	expectSame(t, "one deletion", fetchJSON[admin.Deletion](o, http.StatusOK, "DELETE /api/v1/retained?filter=a/b/%23&limit=1"), admin.Deletion{Deleted: 1, Remaining: 1})
	expectSame(t, "the rest", output(t, "retained delete -t a/b/#"+at), "retained messages: 1 deleted, 0 remaining\n")
	b.kill()
	b.start()
	expectSame(t, "after a crash", b.operator().retained(""), "a=1 z=/w==")
}

func TestOperatorWatchesAndPublishes(t *testing.T) {
	t.Parallel()
	b := startBroker(t, adminOnLoopback+"\npriority: {rules: [{topic: plant/alarm, level: high}]}")
	o := b.operator()
	next := o.watch("plant/#")
	publish(t, b.connect(options{}), on("plant/state", "on", "medium"), on("office", "no", ""))
	expectSame(t, "a client's message", next(), "medium plant/state on")
	o.awaitMetrics("connections 1", "subscriptions 0", `messages_sent_total{level="medium"} 0`)

	c := b.connect(options{})
	c.Subscribe("plant/#", 1)
	expectSame(t, "the confirmation", output(t, "send -t plant/alarm -m fire -q 1 --url "+o.url), "published plant/alarm at level high\n")
	expectSame(t, "the operator's message", next(), "high plant/alarm fire")
	expectOrder(t, c, "fire")
	expectSame(t, "the sessions", fetchJSON[admin.Page](o, http.StatusOK, "GET /api/v1/sessions").Total, 2)
	for _, bad := range []admin.Publication{{Topic: "a/+"}, {Topic: "a", Level: "loud"}, {Topic: "a", QoS: 3}, {Topic: "$SYS/broker/uptime"}} {
		if _, err := (admin.Client{URL: o.url}).Publish(t.Context(), bad); err == nil {
			t.Errorf("%+v was published", bad)
		}
	}
	for range 7 {
		o.watch("x")
	}
	o.expect(http.StatusServiceUnavailable, "GET /api/v1/watch?filter=x")
}

func TestMessagesTakeTheTokenWhereThereAreLoginsOrRules(t *testing.T) {
	t.Parallel()
	lines := []string{
		"GET /api/v1/retained", "GET /api/v1/retained/tree", "DELETE /api/v1/retained?filter=a", "GET /api/v1/watch?filter=a",
		"POST /api/v1/publish", "DELETE /api/v1/sessions/a",
	}
	refuses := func(o operator, status int) {
		t.Helper()
		for _, line := range lines {
			o.expect(status, line)
		}
	}
	b := newBroker(t, adminOnLoopback)
	b.guard("", "ann")
	b.putFile("token", "secret")
	b.start()
	o := b.operator()
	refuses(o.with("Origin", "http://localhost:1"), http.StatusForbidden)
	refuses(o.with("Sec-Fetch-Site", "same-site"), http.StatusForbidden)
	refuses(o.with("Host", "rebound.example").with("Origin", "http://rebound.example").with("Sec-Fetch-Site", "same-origin"), http.StatusForbidden)

	next := o.watch("#")
	for _, auth := range []string{"auth: {acl_file: acl}\n", "auth: {password_file: passwords}\n"} {
		b.configure(auth + adminOnLoopback)
		b.hangUp(reloadDone)
		refuses(o, http.StatusForbidden)
	}
	expectSame(t, "a watch ends with the new rules", strings.Contains(next(), "access rules have changed"), true)
	o.expect(http.StatusOK, "GET /api/v1/sessions")

	b.configure("auth: {password_file: passwords}\nadmin: {address: '127.0.0.1:0', token_file: token}")
	b.hangUp(reloadDone)
	refuses(o, http.StatusUnauthorized)
	o = o.with("Authorization", "Bearer secret")
	o.expect(http.StatusOK, lines[0])
	refuses(o.with("Origin", "http://other.example"), http.StatusForbidden)
}

func TestOperatorSeesAcrossACluster(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, int, string) nodes{"mesh": startCluster, "voters": startReplicated} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := start(t, 3, adminOnLoopback)
			c[0].subscribeAndLeave(options{ID: "panel", Persistent: true}, "plant/#")
			near, far := c[0].operator(), c[1].operator()
			next := far.watch("plant/#")
			publish(t, c[0].connect(options{ID: "sensor"}), on("plant/alarm", "fire", "high"))
			expectSame(t, "the alarm", next(), "high plant/alarm fire")
			publish(t, c[2].connect(options{}), toRetain("plant/state", "on"))
			expectSame(t, "the state", next(), "low plant/state on")

			holder := map[string]operator{"mesh": near, "voters": far}[name]
			eventually(t, "the backlog shows", func() bool { return holder.backlog("panel") == "[{plant/alarm high 1 4} {plant/state low 1 2}]" })
			expectSame(t, "the subscriptions", fetchJSON[admin.SubscriptionPage](holder, http.StatusOK, "GET /api/v1/sessions/panel/subscriptions").Total, 1)
			far.expect(http.StatusNotFound, "GET /api/v1/sessions/sensor/backlog")

			eventually(t, "the state is retained", func() bool { return near.retained("") != "" })
			near.expect(http.StatusOK, "DELETE /api/v1/retained?filter=plant/state")
			expectSame(t, "the deletion", next(), "low plant/state ")
			for _, node := range c {
				eventually(t, "each node has deleted it", func() bool { return node.operator().retained("") == "" })
			}
		})
	}
}
