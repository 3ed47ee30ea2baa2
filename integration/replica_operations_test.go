//go:build unix

package integration

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/admin"
)

// awaitLines runs a command until it succeeds, and prints each pattern as a line, with single spaces.
// On a busy machine a node may be too slow to be taken as reachable.
func awaitLines(t *testing.T, command string, lines ...string) {
	t.Helper()
	eventually(t, fmt.Sprintf("%s prints %q", command, lines), func() bool {
		run := startCommand(t, command, "")
		err := run.cmd.Wait()
		text := regexp.MustCompile(` +`).ReplaceAllString(run.stdout.String(), " ")
		t.Log(text, &run.stderr)
		return err == nil && !slices.ContainsFunc(lines, func(line string) bool { return !regexp.MustCompile(`(?m)^` + line + `$`).MatchString(text) })
	})
}

func (o operator) members() (names string) {
	o.t.Helper()
	for _, m := range fetchJSON[admin.Cluster](o, http.StatusOK, "GET /api/v1/cluster").Members {
		names += m.Name + " "
	}
	return strings.TrimSpace(names)
}

func TestVoterIsReplacedAndAMinorityIsNotReady(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 4, adminOnLoopback)
	o := c[0].operator()
	at := " --url " + o.url
	awaitLines(t, "cluster"+at, `leader n[012], quorum yes, lag \d+`, `n[012] leader up \d+ 0 n./\w+`, `n[012] voter up .*`, `n3 follower up .*`)
	awaitLines(t, "status"+at, `leader n[012], quorum yes, lag \d+`)
	o.awaitMetrics("cluster_quorum 1", "cluster_caught_up 1", "cluster_lag_entries 0", "cluster_voters 3")
	startCommand(t, "cluster remove n2"+at, "").expect(1, "stop it first")
	startCommand(t, "cluster remove n9"+at, "").expect(1, `none named "n9"`)
	startCommand(t, "cluster replace n2"+at, "").expect(2, "replace VOTER FOLLOWER")

	c[2].subscriber("data", 1)
	c[2].kill()
	c.awaitLost(2)
	insist(t, c[1].connect(options{}), toRetain("state", "x")) // there is a leader again
	publish(t, c[3].connect(options{}), msg("stranded", "low"))
	eventually(t, "a voter is refused as a successor", func() bool {
		run := startCommand(t, "cluster replace n2 n1"+at, "")
		return run.cmd.Wait() != nil && strings.Contains(run.stderr.String(), "name a follower")
	})
	awaitLines(t, "cluster replace n2 n3"+at, "removed n2, and gave its vote to n3", "the voters are n0, n1, n3, of which 1 may fail")
	c[3].operator().awaitMetrics(`dropped_total{level="low",reason="session_ended"} 1`)
	eventually(t, "another node lists the new members", func() bool { return c[1].operator().members() == "n0 n1 n3" })

	c[1].kill()
	insist(t, c[0].connect(options{}), toRetain("state", "y")) // only with the vote of n3
	c[3].kill()
	o.awaitMetrics("cluster_is_leader 0", "cluster_quorum 0")
	if body, _ := o.expect(http.StatusServiceUnavailable, "GET /readyz"); !strings.HasPrefix(body, "no quorum") {
		t.Errorf("/readyz says %q", body)
	}
	o.expect(http.StatusServiceUnavailable, "DELETE /api/v1/cluster/members/n1")
	o.expect(http.StatusServiceUnavailable, "DELETE /api/v1/sessions/any")
	c[3].start()
	o.awaitMetrics("cluster_caught_up 1")
	eventually(t, "/readyz names the leader", func() bool { // a node stays ready through an election
		body, _ := o.expect(http.StatusOK, "GET /readyz")
		return strings.HasPrefix(body, "ok\nleader n")
	})
	awaitLines(t, "cluster remove n1"+at, "the voters are n0, n3, of which 0 may fail")
}

func TestDeadNodeIsRemovedWithoutVoters(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, adminOnLoopback+"\nstorage: {max_session: 64KiB}")
	c[2].subscribeAndLeave(options{ID: "dev", Persistent: true}, "data")
	c[2].kill()
	c.awaitLost(2)
	pub, large, queued := c[1].connect(options{}), msg(strings.Repeat("x", 4000), "low"), int64(0)
	for ; pub.Publish(large) == 0; queued++ {
		if queued > 100 {
			t.Fatal("the queue never fills")
		}
	}

	o := c[0].operator()
	at := " --url " + o.url
	awaitLines(t, "cluster"+at, "node n0, in a cluster without voters", "n1 - up - 0 -", "n2 - DOWN - 0 -")
	o.with("Origin", "http://other.example").expect(http.StatusForbidden, "DELETE /api/v1/cluster/members/n2")
	o.expect(http.StatusMethodNotAllowed, "GET /api/v1/cluster/members/n2")
	startCommand(t, "cluster replace n2 n1"+at, "").expect(1, "no vote to pass on")
	startCommand(t, "cluster remove n2 --json"+at, "").expect(0, `{"removed":"n2","successor":"","voters":[],"unconfirmed":[]}`+"\n")
	expectSame(t, "the code afterwards", pub.Publish(large), 0x10)
	expectSame(t, "the drops", c[1].operator().totals().Levels[2].Dropped["session_ended"], queued)

	c[1].kill()
	c.revive(1)
	expectSame(t, "the members after a restart", c[1].operator().members(), "n0 n1")
	c.revive(2)
	expectSame(t, "the members once it is back", o.members(), "n0 n1 n2")
	c[1].kill()
	c[2].kill()
	c.awaitLost(2)
	awaitLines(t, "cluster remove n2"+at, "not confirmed by n1; .*")
}

func TestRemovingANodeTakesATokenWhereThereAreLogins(t *testing.T) {
	t.Parallel()
	n := newCluster(t, 1, adminOnLoopback+"\nauth: {password_file: passwords}")[0]
	n.putFile("passwords", accountLine(options{User: "u", Password: "p"}))
	n.start()
	n.operator().expect(http.StatusForbidden, "DELETE /api/v1/cluster/members/n2")
	startBroker(t, adminOnLoopback).operator().expect(http.StatusNotFound, "GET /api/v1/cluster")
}

func TestReplicatedSessionsAreListedAndRemovedOnAnyNode(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, adminOnLoopback)
	c[0].subscribeAndLeave(options{ID: "dev", Persistent: true}, "data")
	publish(t, c[0].connect(options{}), msg("a", "low"), msg("b", "low"), msg("c", "high"))
	o := c[1].operator()
	o.awaitMetrics("offline_sessions 1", "subscriptions 1", `queued_messages{level="low"} 2`, `queued_messages{level="high"} 1`)
	one := fetchJSON[admin.Session](o, http.StatusOK, "GET /api/v1/sessions/dev")
	expectSame(t, "the session", []any{one.Online, one.QueuedMessages, one.QueuedBytes > 0}, []any{false, int64(3), true})
	expectSame(t, "the list", fetchJSON[admin.Page](o, http.StatusOK, "GET /api/v1/sessions").Sessions, []admin.Session{one})
	monitor := c[1].subscriber("$SYS/broker/clients/disconnected", 0)
	eventually(t, "$SYS counts it", func() bool { return monitor.Take().Payload == "1" })
	monitor.Disconnect()

	o.expect(http.StatusOK, "DELETE /api/v1/sessions/dev")
	o.expect(http.StatusNotFound, "DELETE /api/v1/sessions/dev")
	o.awaitMetrics("offline_sessions 0", "subscriptions 0", `dropped_total{level="low",reason="session_ended"} 2`)
	for _, n := range []*clusterNode{c[1], c[2], c[0]} { // its own node, and then others
		device := n.connect(options{ID: "dev", Persistent: true})
		expectSame(t, "Session Present after a removal", device.Connack.SessionPresent, false)
		o.expect(http.StatusOK, "DELETE /api/v1/sessions/dev")
		expectSame(t, "the code", device.Expect(packets.Disconnect).ReasonCode, administrativeAction)
	}
}

func TestDamagedReplicaIsMovedAside(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "storage: {repair: true}")
	n := c[2]
	n.subscribeAndLeave(options{ID: "dev", Persistent: true}, "data")
	publish(t, n.connect(options{}), msg("precious", "low"))
	data := filepath.Join(n.dir, "priomq-data")
	n.putFile("store.yaml", "storage: {path: "+data+"}")
	config := " -c " + filepath.Join(n.dir, "store.yaml")
	damage := func() {
		file := filepath.Join(data, "replica", "priomq.db")
		text, err := os.ReadFile(file)
		if err != nil || os.WriteFile(file, bytes.ReplaceAll(text, []byte("precious"), []byte("decayed!")), 0o600) != nil {
			t.Fatal("cannot damage the replica: ", err)
		}
	}
	rejoin := func(foldersAside int) {
		t.Helper()
		n.start()
		c.awaitQuorum()
		n.stop()
		aside, _ := filepath.Glob(filepath.Join(data, "replica.damaged-*"))
		expectSame(t, "the folders that were moved aside", len(aside), foldersAside)
		awaitLines(t, "store check"+config, `.*/replica/priomq.db is sound: sessions 1, queued messages 1, .*`)
	}

	n.stop()
	awaitLines(t, "store compact"+config, `.*/replica/priomq.db went from .*`)
	rejoin(0)
	damage()
	startCommand(t, "store check"+config, "").expect(1, "replica/priomq.db is damaged")
	awaitLines(t, "store repair"+config, `.*/replica is damaged, and was moved to .*`)
	rejoin(1)
	damage()
	rejoin(2)
	n.start()
	expectOrder(t, n.failOver("dev"), "precious")
}

// It is not parallel, for the reason given in javascript_test.go.
func TestReplicationDashboardInChromium(t *testing.T) {
	needTool(t, "chromium", "chromium")
	c := startReplicated(t, 3, adminOnLoopback)
	lone := newCluster(t, 1, "")[0]
	lone.configureNode(adminOnLoopback, threeVoters)
	c[2].stop()
	lone.start()
	nodeTest(t, "test/live/dashboard_replication.js", "PAGE="+c[0].operator().url, "LONE_PAGE="+lone.operator().url)
}
