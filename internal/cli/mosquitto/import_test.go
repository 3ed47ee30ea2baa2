package mosquitto

import (
	"io/fs"
	"maps"
	"os"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// files is a Machine whose working directory is /cwd. A file with "secret" in its name is private.
type files map[string]string

func (f files) Hostname() string         { return "gate" }
func (f files) Private(name string) bool { return strings.Contains(name, "secret") }

func (f files) Absolute(name string) string {
	if path.IsAbs(name) {
		return name
	}
	return path.Join("/cwd", name)
}

func (f files) Read(name string) (string, error) {
	if text, ok := f[name]; ok {
		return strings.ReplaceAll(text, ";", "\n"), nil
	}
	return "", fs.ErrNotExist
}

func (f files) List(folder string) (names []string, err error) {
	for name := range f {
		if path.Dir(name) == folder {
			names = append(names, path.Base(name))
		}
	}
	if names == nil {
		return nil, fs.ErrNotExist
	}
	return names, nil
}

func (f files) Exists(name string) bool {
	_, notFile := f.Read(name)
	_, notFolder := f.List(name)
	return notFile == nil || notFolder == nil
}

// convert imports conf, in which a semicolon ends a line.
func convert(conf string, others files) Result {
	machine := files{"/etc/m.conf": conf}
	maps.Copy(machine, others)
	return Import("/etc/m.conf", machine)
}

// expect compares the top-level keys that want has, and looks for each note.
func expect(t *testing.T, result Result, want string, notes ...string) {
	t.Helper()
	if len(result.Errors) > 0 {
		t.Fatal(result.Errors)
	}
	var got, wanted map[string]any
	if err := yaml.Unmarshal([]byte(result.Config), &got); err != nil {
		t.Fatal(err, result.Config)
	}
	if err := yaml.Unmarshal([]byte("{"+want+"}"), &wanted); err != nil {
		t.Fatal(err)
	}
	for key, value := range wanted {
		if !reflect.DeepEqual(got[key], value) {
			t.Errorf("%s is\n%v, want\n%v", key, got[key], value)
		}
	}
	for _, note := range notes {
		if !strings.Contains(strings.Join(result.Notes, "\n"), note) {
			t.Errorf("no note has %q: %q", note, result.Notes)
		}
	}
}

const (
	open      = "allow_anonymous true;"
	secure    = "listener 8883;certfile /c;keyfile /k;"
	uplink    = "connection up;address far;notifications false;"
	uplinkHas = `name: up, url: "mqtt://far:1883", client_id: gate.up, protocol: 3.1.1, keep_alive: 60s`
)

func TestImport(t *testing.T) {
	for name, c := range map[string]struct{ conf, want, note string }{
		"an empty file": {"", `listeners: [{url: "mqtt://localhost:1883"}], auth: {anonymous: true}, limits: {max_inflight: 20},
			storage: {path: none}, log: {connections: true}, admin: {address: none}`, "sets no option"},
		"no listener, no anonymous": {"allow_anonymous false;password_file /p", `listeners: [{url: "mqtt://localhost:1883"}], auth: {anonymous: false, password_file: /p}`, ""},
		"a listener with no login": {"listener 1883", `listeners: [{url: "mqtt://0.0.0.0:1883", auth: {password_file: "` + os.DevNull + `"}}], auth: {anonymous: false}`,
			"m.conf:1: listener: this lets nobody in"},
		"addresses": {open + "listener 1 0.0.0.0;listener 1 ::;listener 2 ::1 # note;listener 3 # all;socket_domain ipv6;listener 0 m.sock;listener 4;bind_interface lo;listener 5 lo",
			`listeners: [{url: "mqtt://0.0.0.0:1", ip_version: 4}, {url: "mqtt://[::]:1", ip_version: 6}, {url: "mqtt://[::1]:2"},
			{url: "mqtt://[::]:3", ip_version: 6}, {url: "unix:///cwd/m.sock", socket_mode: "0770"}, {url: "mqtt://localhost:4"}, {url: "mqtt://localhost:5"}]`, ""},
		"the default listener": {open + "port 1884;bind_address 10.0.0.1;listener 9001;protocol websockets;websockets_origin https://a.example",
			`listeners: [{url: "mqtt://10.0.0.1:1884"}, {url: "ws://0.0.0.0:9001", origins: ["https://a.example"]}]`, ""},
		"an early option opens it":  {open + "certfile /c;keyfile /k;listener 8883", `listeners: [{url: "mqtts://0.0.0.0:1883", tls: {cert: /c, key: /k}}, {url: "mqtt://0.0.0.0:8883"}]`, "opens port 1883"},
		"an early default does not": {open + "max_connections -1;protocol mqtt;listener 1884", `listeners: [{url: "mqtt://0.0.0.0:1884"}]`, "protocol: left out"},
		"logins are global wherever they stand": {"listener 1;allow_anonymous true;listener 2;allow_anonymous false;password_file /p",
			`listeners: [{url: "mqtt://0.0.0.0:1"}, {url: "mqtt://0.0.0.0:2"}], auth: {anonymous: false, password_file: /p}`, "m.conf:2: allow_anonymous: left out: /etc/m.conf:4 replaces it"},
		"logins for each listener": {"per_listener_settings true;" + open + "listener 1;allow_anonymous true;acl_file /a;listener 2;password_file /p",
			`auth: null, listeners: [{url: "mqtt://0.0.0.0:1", auth: {anonymous: true, acl_file: /a, unproven_names: true}},
			{url: "mqtt://0.0.0.0:2", auth: {anonymous: false, password_file: /p}}]`, "m.conf:2: allow_anonymous: left out"},
		"anonymous beside its own passwords": {"per_listener_settings true;listener 1;allow_anonymous true;listener 2;allow_anonymous true;password_file /p",
			`auth: null, listeners: [{url: "mqtt://0.0.0.0:1", auth: {anonymous: true}}, {url: "mqtt://0.0.0.0:2", auth: {anonymous: true, password_file: /p}}]`, ""},
		"the plugins of 2.1": {open + "plugin_load pw /l/mosquitto_password_file.so;plugin_opt_password_file /p;global_plugin /l/mosquitto_acl_file.so;plugin_opt_acl_file /a;" +
			"listener 1;listener_allow_anonymous false;plugin_use pw;listener 2", `auth: {acl_file: /a}, listeners: [{url: "mqtt://0.0.0.0:1", auth: {anonymous: false, password_file: /p}},
			{url: "mqtt://0.0.0.0:2", auth: {anonymous: true, unproven_names: true}}]`, ""},
		"cafile alone logs nobody in": {secure + "cafile /ca;crlfile /r;tls_version tlsv1.3;password_file /p",
			`listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k, chain: /ca, min_version: "1.3"}}]`, "crlfile: left out"},
		"a certificate and a password": {secure + "cafile /ca;crlfile /r;require_certificate true;password_file /p",
			`listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k, client_ca: /ca, crl: /r, require_certificate: true, user_from: none}}]`, ""},
		"the identity wins": {secure + "capath /ca;require_certificate 1;use_identity_as_username true;use_subject_as_username true",
			`listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k, client_ca_dir: /ca, require_certificate: true, user_from: first_common_name}}]`, "wins over it"},
		"the subject": {secure + "cafile /ca;require_certificate true;use_identity_as_username false;use_subject_as_username true",
			`listeners: [{url: "mqtts://0.0.0.0:8883", tls: {cert: /c, key: /k, client_ca: /ca, require_certificate: true, user_from: subject}}]`, ""},
		"a proxy":      {open + "listener 1;enable_proxy_protocol 2", `listeners: [{url: "mqtt://0.0.0.0:1", proxy_protocol: true, trusted_proxies: [0.0.0.0/0, "::/0"]}]`, ""},
		"the HTTP API": {open + "listener 1;listener 9883;protocol http_api", `listeners: [{url: "mqtt://0.0.0.0:1"}]`, "m.conf:3: listener: left out"},
		"limits": {open + "listener 1;max_connections 5;listener 2;max_connections 7;max_inflight_messages 0;max_keepalive 90;persistent_client_expiration 2m;max_packet_size 9000;message_size_limit 100",
			`limits: {connections: 12, max_keep_alive: 90s, session_expiry: 1440h, max_packet: 1124}`, "at the sum"},
		"one cap of two": {open + "listener 1;max_connections 5;listener 2;max_inflight_messages 1", `limits: {max_inflight: 1}`, "max_connections: left out"},
		"persistence":    {"persistence true;persistence_location /data/;persistence_file b.db", `storage: {path: /data/b.db.priomq}`, "start empty"},
		"the log": {"log_type error;log_type notice;log_dest stdout;log_dest file /my logs/m.log;connection_messages false",
			`log: {level: info, file: /my logs/m.log, connections: false}`, "m.conf:3: log_dest: left out"},
		"blanks and comments": {"  # caf\xe9;\tlistener\t1  ;allow_anonymous   true # for now;acl_file  /a #1 ${x} ", `auth: {anonymous: true, acl_file: "/a #1 $${x}"}`, ""},
		"a bridge's defaults": {"connection up;address far;topic #", `bridges: [{` + uplinkHas + `, state_topic: $SYS/broker/connection/gate.up/state, out: [{topic: "#", qos: 0}]}]`, "far broker only"},
		"topic lines": {uplink + `topic a/# BOTH 2 here/ there/;topic "b c" in 1 "" x/ # note;topic "" out 1 p q;topic d in # note;topic a/# out 0 here/ other/`, `bridges: [{` + uplinkHas + `,
			out: [{topic: a/#, qos: 2, local_prefix: here/, prefix: there/}, {topic: "", qos: 1, local_prefix: p, prefix: q}],
			in: [{topic: a/#, qos: 2, local_prefix: here/, prefix: there/}, {topic: b c, qos: 1, prefix: x/}, {topic: d, qos: 0}]}]`, "line 4 has the same filter"},
		"a bridge to a cloud": {"connection a/b;addresses ::1:443 b;topic t;bridge_capath /etc/ssl/certs/;bridge_alpn x;clientid 007;username u;password p #1;" +
			"bridge_protocol_version mqttv50;cleansession true;bridge_outgoing_retain false;keepalive_interval 1;notification_topic s",
			`bridges: [{name: a-b, url: "mqtts://[::1]:443", tls: {alpn: x, allow_common_name: true}, client_id: "007", username: u, password: "p #1", protocol: 5,
			keep_alive: 5s, clean_session: true, retain: false, state_topic: s, out: [{topic: t, qos: 0}]}]`, "only the first"},
	} {
		t.Run(name, func(t *testing.T) { expect(t, convert(c.conf, nil), c.want, c.note) })
	}
}

func TestImportFails(t *testing.T) {
	for conf, want := range map[string]string{
		"plugin /l/mosquitto_dynamic_security.so;plugin_opt_key hunter2":     "use auth.jwt",
		"auth_plugin /l/go-auth.so;auth_opt_pg_password hunter2":             "runs no plugins",
		"plugin /l/mosquitto_acl_file.so":                                    "add plugin_opt_acl_file",
		"acl_file /a;plugin /l/mosquitto_acl_file.so;plugin_opt_acl_file /b": "join the two",
		"listener 1;plugin_use x":                                            "no plugin_load",
		"listener 1;psk_hint hunter2":                                        "client certificates",
		"psk_file /k":                                                        "client certificates",
		"clientid_prefixes hunter2":                                          "acl_file",
		"listener 1;mount_point a/":                                          "acl_file",
		"listener 1;use_username_as_clientid true":                           "%u for %c",
		"listener 1;bind_interface eth1":                                     "listener 1 ADDRESS",
		"listener 1;accept_protocol_versions 4, 5":                           "more clients",
		"listener 1;require_certificate true":                                "no certfile",
		"listener 1;certfile /c":                                             "both certfile and keyfile",
		"listener 1;enable_proxy_protocol 2;use_identity_as_username true":   "PROXY header",
		secure + "require_certificate true":                                  "add cafile",
		secure + "cafile /ca;use_identity_as_username true":                  "lets nobody in",
		secure + "ciphers DHE-RSA-AES256-SHA":                                "none of these",
		"listener 1;port 2;require_certificate true":                         "m.conf:3: require_certificate: Mosquitto 2.0 gives",
		"port 1;listener 1":                                                  "same port",
		"listener 65536":                                                     "not a port",
		"listener 1;protocol http_api":                                       "no listener serves",
		"acl_file /a;per_listener_settings true":                             "top of the main file",
		"pasword_file hunter2":                                               "no such option",
		"ann:hunter2":                                                        "m.conf:1: this line is not an option",
		"allow_anonymous no":                                                 "true or false",
		"max_packet_size 1MB":                                                "not a number",
		"acl_file":                                                           "value is missing",
		"acl_file /caf\xe9":                                                  "save the file as UTF-8",
		"persistent_client_expiration 14":                                    "not a period",
		"include_dir /missing":                                               "might restrict",
		"remote_password hunter2":                                            "after a connection line",
		"connection up;topic t":                                              "no address",
		"connection up;address u:hunter2@far:1;topic t":                      "not an address",
		uplink:                                "no topic",
		uplink + "topic t;bridge_psk hunter2": "bridge_cafile",
		uplink + "topic t;bridge_capath /own": "every public authority",
		uplink + "topic t out here/":          "not a QoS",
		uplink + "topic # out 0 here":         "no topic filter",
		uplink + `topic "a b out`:             "closing quote",
	} {
		result := convert(conf, nil)
		if got := strings.Join(result.Errors, "\n"); !strings.Contains(got, want) || strings.Contains(got, "hunter2") || result.Config != "" {
			t.Errorf("%s: got %q and the config %q; want %q, with no secret and no config", conf, got, result.Config, want)
		}
	}
}

func TestIncludedFiles(t *testing.T) {
	others := files{"/etc/pw": "", "/etc/acl": "", "/cwd/acl": "", "/etc/d/.conf": "x", "/etc/d/a.conf.old": "x", "/etc/d/a.CONF": "x",
		"/etc/d/a.conf": "listener 3", "/etc/d/B.conf": "listener 4;include_dir d", "/etc/d/A.conf": "listener 2", "/etc/d/b\nauth: x.conf": "user u"}
	expect(t, convert("listener 1;include_dir d;protocol websockets;password_file pw;acl_file acl", others),
		`listeners: [{url: "ws://0.0.0.0:1"}, {url: "mqtt://0.0.0.0:2"}, {url: "mqtt://0.0.0.0:3"}, {url: "mqtt://0.0.0.0:4"}],
		auth: {anonymous: false, password_file: /etc/pw, acl_file: /cwd/acl}`, "B.conf:2: include_dir: left out")

	expect(t, convert(open+"listener 1;include_dir /d", files{"/d/a.conf": "protocol websockets"}),
		`listeners: [{url: "ws://0.0.0.0:1883"}, {url: "mqtt://0.0.0.0:1"}]`, "opens port 1883")

	expect(t, convert("include_dir /d", files{"/d/secret.conf": uplink + "topic t;remote_username u;remote_password hunter2"}),
		`bridges: [{`+uplinkHas+`, username: u, password: "${BRIDGE_UP_PASSWORD}", out: [{topic: t, qos: 0}]}]`, "BRIDGE_UP_PASSWORD")
}

func TestCipherLists(t *testing.T) {
	for list, want := range map[string]string{
		"AES128-SHA:DHE-RSA-AES128-SHA:ECDHE-RSA-AES128-SHA256": "RSA_WITH_AES_128_CBC_SHA ECDHE_RSA_WITH_AES_128_CBC_SHA256",
		"EECDH+aRSA+AESGCM:@STRENGTH":                           "ECDHE_RSA_WITH_AES_128_GCM_SHA256 ECDHE_RSA_WITH_AES_256_GCM_SHA384",
		"!SHA1:HIGH:!aNULL:!aRSA:-AES:AES128-SHA":               "ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256",
		"kRSA:3DES": "",
	} {
		if chosen, _ := selectSuites(list); strings.ReplaceAll(strings.Join(chosen, " "), "TLS_", "") != want {
			t.Errorf("%s: got %v, want %s", list, chosen, want)
		}
	}
}

// An option that stands alone changes the config, or is named in a note or an error.
func TestNoOptionIsLostSilently(t *testing.T) {
	settings := func(r Result) (m map[string]any) {
		_ = yaml.Unmarshal([]byte(r.Config), &m) // TestImport checks the syntax
		return m
	}
	// These are tried at the value that is not Mosquitto's default.
	unusual := map[string]string{"connection_messages": "false", "bridge_outgoing_retain": "false", "notifications": "false",
		"protocol": "websockets", "bridge_protocol_version": "mqttv50"}
	const base = "listener 1;password_file /p;connection up;address far;topic t;"
	before := settings(convert(base, nil))
	for name, o := range options {
		value := map[kind]string{text: "77", number: "77", onOff: "true"}[o.kind]
		if o.choices != "" {
			value = strings.Fields(o.choices)[0]
		}
		if v, ok := unusual[name]; ok {
			value = v
		}
		result := convert(base+name+" "+value, nil)
		named := slices.ContainsFunc(append(result.Notes, result.Errors...), func(s string) bool { return strings.Contains(s, ":6: "+name+": ") })
		if !named && reflect.DeepEqual(settings(result), before) || strings.Contains(result.Config, "no effect here") {
			t.Errorf("%s is neither used nor explained: %q", name, result.Notes)
		}
	}
}

func TestEveryOptionIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/mosquitto.md")
	if err != nil {
		t.Fatal(err)
	}
	for name := range options {
		if !strings.Contains(string(page), "`"+name+"`") {
			t.Errorf("docs/mosquitto.md lacks %s", name)
		}
	}
}

func FuzzImport(f *testing.F) {
	f.Add(secure + "cafile /ca;require_certificate true;ciphers HIGH:!SHA;" + uplink + `topic "a b" both 1 "" x/`)
	f.Add("per_listener_settings true;allow_anonymous false;plugin mosquitto_acl_file.so;plugin_opt_acl_file a")
	f.Fuzz(func(t *testing.T, conf string) {
		result := convert(conf, nil)
		var config struct{ Listeners []struct{ URL string } }
		if err := yaml.Unmarshal([]byte(result.Config), &config); err != nil || (len(config.Listeners) == 0) == (len(result.Errors) == 0) {
			t.Fatalf("want listeners or errors, got %+v: %v", result, err)
		}
	})
}
