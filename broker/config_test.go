package broker

import (
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// loadText loads text as the file "c.yaml" of a fresh working directory.
func loadText(t *testing.T, text string) (Config, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	if err := os.WriteFile("c.yaml", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return LoadConfig("c.yaml")
}

func mustLoadText(t *testing.T, text string) Config {
	t.Helper()
	config, err := loadText(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func checkOutput(t *testing.T, config Config) string {
	t.Helper()
	var out strings.Builder
	if err := config.Check(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestSampleConfigEqualsTheDefaults(t *testing.T) {
	sample, err := os.ReadFile("../config.yaml")
	if err != nil {
		t.Fatal(err)
	}
	want := checkOutput(t, DefaultConfig())
	for name, text := range map[string]string{
		"config.yaml":           string(sample),
		"as Windows saves it":   "\ufeff" + strings.ReplaceAll(string(sample), "\n", "\r\n"),
		"an empty variable":     "limits:\n  queue_memory: ${PRIOMQ_TEST_UNSET:-}",
		"an empty file":         "",
		"keys without values":   "---\nlimits:\nlog: {level: }\n---\n",
		"the output of a check": want,
	} {
		// The default listeners are served on ::1 too, which a file asks for with localhost.
		if got := strings.ReplaceAll(checkOutput(t, mustLoadText(t, text)), "//localhost:", "//127.0.0.1:"); got != want {
			t.Errorf("%s gives\n%s\nwant\n%s", name, got, want)
		}
	}
}

func TestConfigFileSetsEveryKey(t *testing.T) {
	got := mustLoadText(t, `
listeners:
  - {url: "ws://0.0.0.0/a", pacing: Off, rate: 256kbit, fragment: 1KiB, origins: ["https://app.example"]}
priority:
  key: urgency
  levels: [alarm, {name: bulk, aliases: [off], min_share: 0.1, queue: 1MB}]
  strip: yes
  topic_suffix: true
  rules: [{topic: a/#, client: 007, user: ops, level: 1, force: true, latest: true}]
limits: {max_packet: 512, queue_memory: 2GB, connections: 1_000, connect_timeout: 1m,
  subscriptions: 2, topic_depth: 3, retained: 4kB, offline_sessions: 5, reservation: 8s, session_expiry: 2h}
cluster: {tier: edge, forget_after: 9h}
auth: {anonymous: true}
storage: {path: none, max_size: 6kB, max_session: 7kB, flush: 1m}
admin: {address: none}
log: {level: debug, format: json}
`)
	want := Config{
		Listeners: []Listener{{URL: "ws://0.0.0.0/a", Pacing: "off", Rate: 32000, Fragment: 1024, Origins: []string{"https://app.example"}}},
		Priority: Priority{
			Key: "urgency", Default: "bulk", Strip: true, TopicSuffix: true,
			Levels: []Level{{Name: "alarm", Queue: 64 << 20}, {Name: "bulk", Aliases: []string{"off"}, MinShare: 0.1, Queue: 1e6}},
			Rules:  []Rule{{Topic: "a/#", Client: "007", User: "ops", Level: "1", Force: true, Latest: true}},
		},
		Limits: Limits{
			MaxPacket: 512, QueueMemory: 2e9, Connections: 1000, ConnectTimeout: time.Minute,
			Subscriptions: 2, TopicDepth: 3, Retained: 4000, OfflineSessions: 5, Reservation: 8 * time.Second, SessionExpiry: 2 * time.Hour,
		},
		Auth:    Auth{Anonymous: new(true)},
		Storage: Storage{Path: "none", MaxSize: 6000, MaxSession: 7000, Flush: time.Minute},
		Admin:   Admin{Address: "none"},
		Cluster: Cluster{Tier: "edge", ForgetAfter: 9 * time.Hour},
		Log:     Log{Level: "debug", Format: "json"},
	}
	for _, config := range []Config{got, mustLoadText(t, checkOutput(t, got))} {
		if config.source = nil; !reflect.DeepEqual(config, want) {
			t.Errorf("got  %+v\nwant %+v", config, want)
		}
	}
}

func TestConfigMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"limits:\n  max_paket: 1MB":                           `c.yaml:2: limits: unknown key "max_paket"; did you mean "max_packet"?`,
		"limits:\n  max_packet: 1GB":                          `c.yaml:2: limits.max_packet: 1GB is out of range; use 64B to 256MiB`,
		"limits:\n  retained: lots":                           `c.yaml:2: limits.retained: "lots" is not a size`,
		"limits:\n  connections: 0":                           `c.yaml:2: limits.connections: cannot be zero or empty`,
		"listeners: []":                                       `c.yaml:1: listeners: cannot be zero or empty`,
		"listeners:\n- pacing: off":                           `c.yaml:2: listeners[0].url: the URL is missing`,
		"listeners:\n- 127.0.0.1:1883":                        `c.yaml:2: listeners[0].url: "127.0.0.1:1883" is not a listener's URL`,
		"listeners:\n- tcp://localhost":                       `c.yaml:2: listeners[0].url: unknown scheme "tcp"`,
		"listeners:\n- mqtts://localhost":                     `c.yaml:2: listeners[0].tls: mqtts:// needs a certificate`,
		"listeners:\n- mqtt://localhost:70000":                `c.yaml:2: listeners[0].url: 70000 is not a port`,
		"listeners:\n- mqtt://localhost/mqtt":                 `c.yaml:2: listeners[0].url: mqtt:// takes no path`,
		"listeners:\n- ws://localhost?rate=1":                 `c.yaml:2: listeners[0].url: a listener's URL takes nothing after`,
		"listeners:\n- mqtt://me:pw@localhost":                `c.yaml:2: listeners[0].url: a listener's URL takes no user name or password`,
		"listeners:\n- mqtt://[::1]\n- ws://[::1]:1883":       `c.yaml:3: listeners[1].url: [::1]:1883 is already taken by listeners[0]`,
		"listeners:\n- mqtt://:1883":                          `c.yaml:2: listeners[0].url: mqtt://:1883 is open to other machines`,
		"listeners:\n- url: ws://localhost\n  origins: [a]":   `c.yaml:3: listeners[0].origins[0]: "a" is not an origin`,
		"listeners:\n- url: mqtt://localhost\n  origins: [a]": `c.yaml:3: listeners[0].origins: web pages connect only over WebSocket`,
		"listeners:\n- rate: 1Mb":                             `c.yaml:2: listeners[0].rate: "1Mb" could mean bits or bytes`,
		"listeners:\n- fragment: 8GiB":                        `c.yaml:2: listeners[0].fragment: "8GiB" is not a fragment size`,
		"priority:\n  levels: [a, b]\n  default: low":         `c.yaml:3: priority.default: "low" is not a level; use one of a, b`,
		"priority:\n  levels:\n  - a\n  - A":                  `c.yaml:4: priority.levels[1].name: "A" is used twice`,
		"priority:\n  rules:\n  - topic: a\n    level: top":   `c.yaml:4: priority.rules[0].level: "top" is not a level`,
		"priority:\n  levels: [{name: a, min_share: 10}]":     `c.yaml:2: priority.levels[0].min_share: 10 is not a fraction below 1`,
		"auth:\n  anonymous: false":                           `c.yaml:2: auth.anonymous: false lets nobody in`,
		"admin:\n  address: 8080":                             `c.yaml:2: admin.address: "8080" is not an address`,
		"log:\n  level: warning":                              `c.yaml:2: log.level: unknown value "warning"; did you mean "warn"?`,

		"priority:\n  levels:\n  - {name: a, min_share: .6}\n  - {name: b, min_share: .6}": `c.yaml:4: priority.levels[1].min_share: the levels' shares add up to 1.2`,
	} {
		if _, err := loadText(t, text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestConfigPathsCountFromTheFile(t *testing.T) {
	folder := t.TempDir()
	file := filepath.Join(folder, "c.yaml")
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	for path, want := range map[string]string{"data": filepath.Join(folder, "data"), "~/data": filepath.Join(home, "data")} {
		if err := os.WriteFile(file, []byte("storage: {path: "+path+"}"), 0o600); err != nil {
			t.Fatal(err)
		}
		if config, err := LoadConfig(file); err != nil || config.Storage.Path != want {
			t.Errorf("got %q, %v, want %q", config.Storage.Path, err, want)
		}
	}
}

func TestSparseConfigIsResolvedInACopy(t *testing.T) {
	sparse := Config{Priority: Priority{Levels: []Level{{Name: "alarm"}, {Name: "bulk"}}}}
	config, err := sparse.resolved()
	if err != nil {
		t.Fatal(err)
	}
	if config.Priority.Default != "bulk" || config.Priority.Levels[0].Queue != 64<<20 || config.Limits.MaxPacket != 16<<20 {
		t.Errorf("defaults are missing from %+v", config)
	}
	if sparse.Priority.Levels[0].Queue != 0 {
		t.Error("the caller's levels were changed")
	}
}

func TestListenerEndpoint(t *testing.T) {
	for url, want := range map[string]endpoint{
		"mqtt://127.0.0.1":         {scheme: "mqtt", address: "127.0.0.1:1883", loopback: true},
		"MQTT://localhost:0/":      {scheme: "mqtt", address: "localhost:0", loopback: true},
		"mqtts://:1884":            {scheme: "mqtts", address: ":1884", secure: true},
		"mqtt://localhost.example": {scheme: "mqtt", address: "localhost.example:1883"},
		"ws://[::1]/mqtt":          {scheme: "ws", address: "[::1]:8083", path: "/mqtt", webSocket: true, loopback: true},
		"wss://0.0.0.0":            {scheme: "wss", address: "0.0.0.0:8084", path: "/", webSocket: true, secure: true},
	} {
		if got := (Listener{URL: url}).endpoint(); got != want {
			t.Errorf("%s: got %+v, want %+v", url, got, want)
		}
	}
}

func TestListenerErrorNamesTheLineAndTheFix(t *testing.T) {
	holder, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	_, inUse := net.Listen("tcp", holder.Addr().String())

	url := "mqtt://" + holder.Addr().String()
	got := mustLoadText(t, "listeners:\n- ws://localhost\n- url: "+url).listenerError(1, inUse).Error()
	if !strings.HasPrefix(got, "c.yaml:3: listeners[1].url: cannot listen on "+url) || !strings.Contains(got, "stop the program") {
		t.Errorf("got %s", got)
	}
}
