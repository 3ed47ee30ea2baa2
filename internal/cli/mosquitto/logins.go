package mosquitto

import (
	"cmp"
	"os"
	"slices"
	"strings"
)

// listenerLogin is who may use one listener.
type listenerLogin struct {
	config         mapping
	anonymous      bool
	anonymousFrom  *line // nil if Mosquitto's default decided
	passwords, acl *line
	byCertificate  bool
}

// admitsNobody holds of a listener that Mosquitto 2 opens, only to refuse every client.
func (l listenerLogin) admitsNobody() bool {
	return !l.anonymous && l.passwords == nil && !l.byCertificate
}

func (im *importer) loginOf(s *section, m mapping, byCertificate, local bool) listenerLogin {
	l := listenerLogin{config: m, byCertificate: byCertificate}
	l.anonymousFrom = cmp.Or(s.use("allow_anonymous", "listener_allow_anonymous"), im.logins.find("allow_anonymous"))
	l.anonymous = l.anonymousFrom.isOn() || local && l.anonymousFrom == nil
	if l.anonymousFrom != nil {
		l.anonymousFrom.used = true
	}
	l.passwords, l.acl = im.loginFile(s, "password_file"), im.loginFile(s, "acl_file")
	if l.admitsNobody() {
		cmp.Or(s.head, l.anonymousFrom).remark("this lets nobody in, as anonymous access is off; give the listener a password_file, or anonymous: true")
	}
	return l
}

// loginFile returns the line that gives a listener its password_file or acl_file, by itself or through a plugin.
func (im *importer) loginFile(s *section, name string) *line {
	found := []*line{im.logins.use(name), s.use(name)}
	for _, p := range im.plugins {
		if replacedBy(p) == name && im.serves(p, s) {
			found = append(found, p.use(pluginOptions(name)...))
		}
	}
	if found = slices.DeleteFunc(found, func(l *line) bool { return l == nil }); len(found) == 0 {
		return nil
	}
	for _, l := range found[1:] {
		if im.locate(l.value) != im.locate(found[0].value) {
			im.fail(l, "a listener has one %s, and %s:%d gives it another; join the two files", name, found[0].file, found[0].number)
		}
	}
	return found[0]
}

// convertLogins puts under auth what all listeners share, and the rest under each.
func (im *importer) convertLogins(auth mapping, logins []listenerLogin) {
	place := func(l listenerLogin, value func(listenerLogin) any) mapping {
		if slices.ContainsFunc(logins, func(other listenerLogin) bool { return value(other) != value(l) }) {
			return l.config.section("auth")
		}
		return auth
	}
	// A listener with a password file of its own does not follow a common "anonymous: true".
	anonymity := func(l listenerLogin) any {
		if l.anonymous {
			return l.passwords
		}
		return false
	}
	for _, l := range logins {
		place(l, anonymity).setOr("anonymous", l.anonymous, l.anonymousFrom, "Mosquitto 2's default")
		im.setFile(place(l, func(l listenerLogin) any { return l.passwords }), "password_file", l.passwords)
		im.setFile(place(l, func(l listenerLogin) any { return l.acl }), "acl_file", l.acl)
		switch own := l.config.section("auth"); {
		case l.admitsNobody():
			own.explain("password_file", os.DevNull, "no users, so nobody is let in")
		case l.anonymous && l.passwords == nil && !l.byCertificate && l.acl != nil:
			own.explain("unproven_names", true, "as in Mosquitto, any client here can claim any user's rights")
			l.acl.remark("a listener checks no passwords, so as in Mosquitto its clients can claim any user's rights")
		}
	}
}

// replacedBy returns the option that does the work of one of Mosquitto's own plugins, or "".
func replacedBy(p *section) string {
	path := p.head.value
	switch name, _, _ := strings.Cut(path[strings.LastIndexAny(path, `/\`+blanks)+1:], "."); name {
	case "mosquitto_password_file":
		return "password_file"
	case "mosquitto_acl_file":
		return "acl_file"
	case "mosquitto_persist_sqlite":
		return "persistence"
	}
	return ""
}

func pluginOptions(name string) []string { return []string{"plugin_opt_" + name, "auth_opt_" + name} }

func (im *importer) serves(p, listener *section) bool {
	if p.head.name != "plugin_load" {
		return p.head.name == "global_plugin" || !im.perListener || slices.Contains(listener.lines, p.head)
	}
	used := false
	for _, l := range listener.all("plugin_use") {
		if l.value == p.head.word() {
			l.used, used = true, true
		}
	}
	return used
}

// convertPlugins fails on any plugin that priomq cannot stand in for, as each may restrict access.
func (im *importer) convertPlugins() {
	for _, p := range im.plugins {
		switch name := replacedBy(p); {
		case name == "":
			im.fail(p.head, "priomq runs no plugins, and without this one more clients might get in; "+
				"move its users and rules to a password_file and an acl_file, or use auth.jwt or auth.http, then remove it and its options")
		case name != "persistence" && p.find(pluginOptions(name)...) == nil:
			im.fail(p.head, "its file is not named; add plugin_opt_%s", name)
		}
	}
	for _, l := range im.lines {
		if l.name == "plugin_use" && !slices.ContainsFunc(im.plugins, func(p *section) bool { return p.head.name == "plugin_load" && p.head.word() == l.value }) {
			im.fail(l, "no plugin_load line has this name; correct it")
		}
	}
}
