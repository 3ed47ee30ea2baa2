package mosquitto

import (
	"cmp"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

const defaultPort = "1883"

func (im *importer) convertListeners(config mapping) {
	local := im.settleListeners()
	var logins []listenerLogin
	taken := map[string]*line{}
	for _, s := range im.listeners {
		m := newMapping()
		config.add("listeners", m.Node)
		address := im.convertAddress(s, m, local)
		if other := taken[address]; other != nil && address != "" {
			im.fail(s.head, "%s:%d opens the same port; remove one of the two", other.file, other.number)
		}
		taken[address] = s.head
		im.convertTransport(s, m)
		logins = append(logins, im.loginOf(s, m, im.convertTLS(s, m.section("tls")), local))
	}
	im.convertLogins(config.section("auth"), logins)
}

// settleListeners leaves in im.listeners those that serve MQTT, with the default listener if
// Mosquitto opens it. It reports whether the files name no port, which means loopback only.
func (im *importer) settleListeners() (local bool) {
	d := &im.defaultListener
	named := d.all("port", "bind_address")
	local = len(im.listeners) == 0 && len(named) == 0
	switch i := slices.IndexFunc(d.lines, opensDefaultListener); {
	case len(named) > 0:
		d.head = named[0]
	case local && i >= 0:
		d.head = d.lines[i]
		d.head.remark("with no listener line Mosquitto 2 ignores a listener's options; here they hold, on loopback")
	case i >= 0:
		d.head = d.lines[i]
		d.head.remark("it comes before any listener line in its file, so as in Mosquitto it opens port 1883 on all addresses")
	case !local:
		for _, l := range d.lines {
			l.omit("it comes before any listener line in its file, so it applies to none of them")
		}
	}
	if local || d.head != nil {
		im.listeners = slices.Insert(im.listeners, 0, d)
	}
	first := im.listeners[0]
	im.listeners = slices.DeleteFunc(im.listeners, func(s *section) bool {
		if s.find("protocol").word() != "http_api" {
			return false
		}
		for _, l := range append(s.lines, s.head) {
			l.omit("priomq has its own dashboard and API, which admin.address turns on")
		}
		return true
	})
	if len(im.listeners) == 0 {
		im.fail(first.head, "no listener serves MQTT; add one")
	}
	return local
}

// opensDefaultListener follows Mosquitto 2.0. In 2.1 an option does so even at its default value.
func opensDefaultListener(l *line) bool {
	switch l.name {
	case "allow_anonymous", "listener_allow_anonymous", "acl_file", "auto_id_prefix", "listener_auto_id_prefix",
		"tls_version", "bind_interface", "http_dir", "max_topic_alias", "max_topic_alias_broker":
		return false
	case "protocol":
		return l.word() != "mqtt"
	case "tls_keyform":
		return l.word() == "engine"
	case "max_connections":
		return l.integer() >= 0
	case "max_qos", "maximum_qos":
		return l.word() != "2"
	case "allow_zero_length_clientid":
		return l.isOff()
	}
	return l.kind != onOff || l.isOn()
}

// convertAddress sets url and ip_version, and returns what identifies the socket.
func (im *importer) convertAddress(s *section, m mapping, local bool) (address string) {
	var port, host string
	if s == &im.defaultListener {
		port, host = cmp.Or(s.use("port").word(), defaultPort), s.use("bind_address").word()
	} else {
		given := append(words(s.head.value), "", "")
		port, host = given[0], given[1]
	}
	u := url.URL{Scheme: "mqtt"}
	if s.use("protocol").word() == "websockets" {
		u.Scheme = "ws"
	}
	if s.find("certfile") != nil {
		u.Scheme += "s"
	}
	switch n, err := strconv.ParseUint(port, 10, 16); {
	case err != nil || n == 0 && (host == "" || s == &im.defaultListener):
		im.fail(s.head, "%.40q is not a port; use 1 to 65535, or \"listener 0 PATH\" for a Unix socket", port)
		return ""
	case n == 0 && u.Scheme != "mqtt":
		im.fail(s.head, "a Unix socket carries plain MQTT only; for TLS or WebSocket, use a port on 127.0.0.1")
		return ""
	case n == 0:
		u = url.URL{Scheme: "unix", Path: im.machine.Absolute(host)}
		m.set("url", u.String(), s.head)
		m.explain("socket_mode", "0770", "as in Mosquitto, for the broker's user and group")
		return u.Path
	}
	switch l := s.use("bind_interface"); {
	case l != nil && l.word() != "lo":
		im.fail(l, "priomq binds to an address, and without this it would listen on every interface; write \"listener %s ADDRESS\" in its place", port)
	case local || l != nil || host == "lo": // a WebSocket listener's host may be an interface
		host = "localhost"
	}
	domain := s.use("socket_domain")
	host, version := bindAddress(host, domain.word())
	u.Host = net.JoinHostPort(host, port)
	if local {
		m.explain("url", u.String(), "with no listener line, Mosquitto 2 serves this machine only")
	} else {
		m.explain("url", u.String(), origin(s.head))
	}
	if version != 0 {
		m.setOr("ip_version", version, domain, "in Mosquitto this address means one version of IP")
	}
	return u.Host + "/" + strconv.Itoa(version)
}

// bindAddress returns priomq's host and ip_version. There 0.0.0.0 and :: alone each mean both versions.
func bindAddress(host, domain string) (_ string, version int) {
	host = strings.Trim(host, "[]")
	address, _ := netip.ParseAddr(host)
	switch {
	case domain == "ipv6" || address.IsUnspecified() && address.Is6():
		return cmp.Or(host, "::"), 6
	case domain == "ipv4" || address.IsUnspecified():
		version = 4
	}
	return cmp.Or(host, "0.0.0.0"), version
}

func (im *importer) convertTransport(s *section, m mapping) {
	if s.find("protocol").word() == "websockets" {
		for _, l := range s.all("websockets_origin") {
			m.add("origins", scalar(l.value, origin(l)))
		}
	}
	if l := s.find("enable_proxy_protocol"); l != nil {
		m.set("proxy_protocol", true, l)
		m.add("trusted_proxies", scalar("0.0.0.0/0", "Mosquitto trusts every peer; list your proxies instead"))
		m.add("trusted_proxies", scalar("::/0", ""))
	}
	if l := s.use("accept_protocol_versions"); l != nil {
		accepted := words(strings.ReplaceAll(l.value, ",", " "))
		if !slices.Contains(accepted, "3") || !slices.Contains(accepted, "4") || !slices.Contains(accepted, "5") {
			im.fail(l, "every listener takes MQTT 3.1, 3.1.1 and 5, which would let more clients in; %s", useACL)
		}
	}
}
