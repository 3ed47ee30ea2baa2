package mosquitto

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"path"
	"regexp"
	"strconv"
	"strings"
)

const (
	defaultKeepAlive, shortestKeepAlive = 60, 5
	// longestName leaves room for a number within the 64 characters of a bridge's name.
	longestName = 56
)

var (
	notInName     = regexp.MustCompile(`[^A-Za-z0-9._-]+`)
	notInVariable = regexp.MustCompile(`\W`)
	systemRoots   = map[string]bool{"/etc/ssl/certs": true, "/etc/pki/tls/certs": true, "/usr/lib/ssl/certs": true}
)

func (im *importer) convertBridges(config mapping) {
	taken := map[string]bool{}
	for _, s := range im.bridges {
		m := newMapping()
		config.add("bridges", m.Node)
		name := bridgeName(s.head.word(), taken)
		m.set("name", name, s.head)
		im.convertFarAddress(s, m)
		id := im.convertFarLogin(s, m, name)
		convertSession(s, m)
		convertState(s, m, id)
		im.convertRoutes(s, m)
	}
}

// bridgeName returns a valid name that is not taken, even as part of a variable's.
func bridgeName(given string, taken map[string]bool) string {
	base := cmp.Or(strings.TrimLeft(notInName.ReplaceAllString(given, "-"), "._-"), "bridge")
	base = base[:min(len(base), longestName)]
	name := base
	for n := 2; taken[passwordVariable(name)]; n++ {
		name = fmt.Sprintf("%s-%d", base, n)
	}
	taken[passwordVariable(name)] = true
	return name
}

func passwordVariable(bridge string) string {
	return "BRIDGE_" + strings.ToUpper(notInVariable.ReplaceAllString(bridge, "_")) + "_PASSWORD"
}

func (im *importer) convertFarAddress(s *section, m mapping) {
	l := s.find("address", "addresses")
	if l == nil || len(words(l.value)) == 0 {
		im.fail(s.head, "the bridge has no address; add one in the same file")
		return
	}
	if len(words(l.value)) > 1 {
		l.remark("a bridge has one address, so only the first is used")
	}
	host, port := l.word(), defaultPort
	if i := strings.LastIndexByte(host, ':'); i >= 0 { // an IPv6 address must have a port
		host, port = host[:i], host[i+1:]
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || host == "" || strings.ContainsAny(host, "/@") {
		im.fail(l, "it is not an address; write HOST or HOST:PORT, with no scheme or login")
		return
	}
	u := url.URL{Scheme: "mqtt", Host: net.JoinHostPort(strings.Trim(host, "[]"), port)}
	if s.find("bridge_cafile") != nil || s.find("bridge_capath") != nil || s.find("bridge_tls_use_os_certs").isOn() {
		u.Scheme = "mqtts"
	}
	if m.set("url", u.String(), l); u.Scheme == "mqtts" {
		im.convertFarTLS(s, m.section("tls"))
	}
}

func (im *importer) convertFarTLS(s *section, m mapping) {
	file, folder, system := s.find("bridge_cafile"), s.find("bridge_capath"), s.find("bridge_tls_use_os_certs")
	if system != nil {
		system.used = file == nil || system.isOff()
	}
	switch {
	case file != nil:
		im.setFile(m, "ca", file)
	case folder == nil:
	case systemRoots[path.Clean(folder.value)]:
		folder.used = true
	default:
		im.fail(folder, "a bridge trusts one file, or else every public authority; join the folder's certificates in a bridge_cafile")
	}
	im.setFile(m, "cert", s.find("bridge_certfile"))
	im.setFile(m, "key", s.find("bridge_keyfile"))
	if l := s.find("bridge_alpn"); l != nil {
		m.set("alpn", l.value, l)
	}
	m.explain("allow_common_name", true, "as in Mosquitto, for a certificate with no alternative name")
}

func (im *importer) convertFarLogin(s *section, m mapping, name string) (clientID string) {
	clientID = im.machine.Hostname() + "." + s.head.word()
	l := s.find("remote_clientid", "clientid")
	if l != nil {
		clientID = l.value
	}
	m.setOr("client_id", clientID, l, "Mosquitto's default on this host; each machine needs its own")
	user := s.find("remote_username", "username")
	if user == nil {
		return clientID
	}
	m.set("username", user.value, user)
	switch l := s.find("remote_password", "password"); {
	case l == nil:
	case l.included && im.machine.Private(l.file):
		m.set("password", variable(passwordVariable(name)), l)
		l.remark("not copied from this protected file; put it in the environment variable %s, or in a password_file", passwordVariable(name))
	default:
		m.set("password", l.value, l)
		l.remark("the new config holds this password; protect the file, or use password_file")
	}
	return clientID
}

func convertSession(s *section, m mapping) {
	version := s.find("bridge_protocol_version")
	if version.word() == "mqttv31" {
		version.remark("a bridge cannot speak MQTT 3.1, and uses 3.1.1")
	}
	if version.word() == "mqttv50" {
		m.set("protocol", 5, version)
	} else {
		m.setOr("protocol", "3.1.1", version, "Mosquitto's default; with auto, priority labels cross too")
	}
	seconds := defaultKeepAlive
	keepAlive := s.find("keepalive_interval")
	if keepAlive != nil {
		seconds = max(keepAlive.integer(), shortestKeepAlive)
	}
	m.setOr("keep_alive", fmt.Sprintf("%ds", seconds), keepAlive, "Mosquitto's default")
	if l := s.use("cleansession"); l.isOn() {
		m.set("clean_session", true, l)
		l.remark("it holds for the far broker only; outbound messages still wait through an outage")
	}
	if l := s.use("bridge_outgoing_retain"); l.isOff() {
		m.set("retain", false, l)
	}
	if l := s.find("bridge_max_topic_alias"); l != nil && l.integer() == 0 {
		m.set("topic_aliases", false, l)
	}
}

func convertState(s *section, m mapping, clientID string) {
	const farOnly = "a bridge publishes its state on the far broker only; here, priomq status shows it"
	on, localOnly := s.use("notifications"), s.use("notifications_local_only")
	switch {
	case on.isOff():
	case localOnly.isOn():
		localOnly.omit(farOnly)
	default:
		state := "$SYS/broker/connection/" + clientID + "/state"
		l := s.find("notification_topic")
		if l != nil {
			state = l.value
		}
		m.setOr("state_topic", state, l, "Mosquitto's default")
		cmp.Or(l, on, s.head).remark(farOnly)
	}
}
