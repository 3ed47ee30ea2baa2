package integration

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/lab/netlab"
)

var (
	brokerAddress = regexp.MustCompile(`127\.0\.0\.1:\d+`)
	publicPort    = regexp.MustCompile(`(listen |bind :)(\d+)`)
	needsRoot     = regexp.MustCompile(`(?m)^ *(user|group|pid) .*$`)
)

// docSample returns the first block in a language of a page in docs.
func docSample(t *testing.T, page, language string) string {
	t.Helper()
	doc, err := os.ReadFile("../docs/" + page)
	_, rest, found := strings.Cut(string(doc), "```"+language+"\n")
	if err != nil || !found {
		t.Fatalf("no %s sample: %v", language, err)
	}
	sample, _, _ := strings.Cut(rest, "```")
	return sample
}

// entrance is a way in that a sample offers.
type entrance struct {
	scheme, port, path string
	namesClient        bool
}

func TestNginxSample(t *testing.T) {
	t.Parallel()
	needTool(t, "nginx", "nginx and libnginx-mod-stream")
	ownFiles := "\nhttp {\naccess_log off;"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		ownFiles += fmt.Sprintf("%s_temp_path {dir}/%[1]s;", kind)
	}
	config := strings.Replace(docSample(t, "proxies.md", "nginx"), "\nhttp {", ownFiles, 1)
	command := []string{"nginx", "-e", "stderr", "-g", "daemon off; master_process off; pid {dir}/pid;", "-c"}
	tryProxy(t, command, config, entrance{"mqtts", "8883", "", true}, entrance{"wss", "8084", "/mqtt", true}, entrance{"wss", "443", "/mqtt", false})
}

func TestHAProxySample(t *testing.T) {
	t.Parallel()
	needTool(t, "haproxy", "haproxy")
	command := []string{"haproxy", "-db", "-n", "100", "-f"}
	tryProxy(t, command, docSample(t, "proxies.md", "haproxy"), entrance{"mqtts", "8883", "", true}, entrance{"wss", "443", "/mqtt", true})
}

// tryProxy runs a proxy before the sample broker, and uses each entrance. The command
// gets the config's path as its last argument. In both, {dir} is a folder of the test.
func tryProxy(t *testing.T, command []string, config string, entrances ...entrance) {
	account := options{User: "alice", Password: "secret"}
	yaml := docSample(t, "proxies.md", "yaml")
	b := newBroker(t, brokerAddress.ReplaceAllString(yaml, "127.0.0.1:0")+adminOnLoopback)
	b.putFile("passwords", accountLine(account))
	ca := b.certify("127.0.0.1")
	cert, _ := os.ReadFile(filepath.Join(b.dir, "server.crt"))
	key, _ := os.ReadFile(filepath.Join(b.dir, "server.key"))
	b.putFile("server.pem", string(cert)+string(key))
	b.start()

	actual := map[string]string{} // by the address or port in the samples
	for i, address := range brokerAddress.FindAllString(yaml, -1) {
		listener, _ := url.Parse(b.urls[i])
		actual[address] = listener.Host
	}
	for i, port := range freePorts(t, len(entrances)) {
		actual[entrances[i].port] = fmt.Sprint("127.0.0.1:", port)
	}
	config = brokerAddress.ReplaceAllStringFunc(config, func(address string) string { return actual[address] })
	config = publicPort.ReplaceAllStringFunc(config, func(line string) string {
		parts := publicPort.FindStringSubmatch(line)
		return strings.TrimSuffix(parts[1], ":") + actual[parts[2]]
	})
	paths := strings.NewReplacer("/etc/ssl/priomq", b.dir, "{dir}", b.dir)
	b.putFile("proxy.conf", paths.Replace(needsRoot.ReplaceAllString(config, "")))
	for i := range command {
		command[i] = paths.Replace(command[i])
	}
	runProxy(t, append(command, filepath.Join(b.dir, "proxy.conf")))

	var clients []*mqtttest.Client
	for _, e := range entrances {
		eventually(t, "the proxy listens in place of "+e.port, func() bool {
			conn, err := net.Dial("tcp", actual[e.port])
			return err == nil && conn.Close() == nil
		})
		account.ID = "via-" + e.port
		c, socket := connectTLS(t, e.scheme+"://"+actual[e.port]+e.path, account, ca.Trust())
		if got, own := b.remoteOf(account.ID), socket.LocalAddr().String(); (got == own) != e.namesClient {
			t.Errorf("through %+v, the client at %s is shown as %s", e, own, got)
		}
		if got, want := b.session(account.ID).Pacing, map[string]string{"mqtts": "receipts", "wss": "pings"}[e.scheme]; got != want {
			t.Errorf("through %+v, the session is paced by %q, want %q", e, got, want)
		}
		c.Subscribe("alarm", 1)
		clients = append(clients, c)
	}
	for i, sender := range clients {
		sender.Publish(mqtttest.Message{Topic: "alarm", Payload: entrances[i].port, QoS: 1})
		for _, c := range clients {
			expectSame(t, "the payload", c.Take().Payload, entrances[i].port)
		}
	}
	if warnings := b.log.find(fields{"level": "warn"}); len(warnings) > 0 {
		t.Errorf("the broker warns: %v", warnings)
	}
}

func runProxy(t *testing.T, command []string) {
	t.Helper()
	cmd, log := exec.Command(command[0], command[1:]...), new(brokerLog)
	cmd.Stdout, cmd.Stderr = log, log
	netlab.DieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("%s's log:\n%s", command[0], log)
		}
	})
}
