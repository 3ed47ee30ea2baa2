package mosquitto

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	blanks = " \t"
	// maxLines bounds the options in all files together.
	maxLines = 100_000
)

// optionName keeps the lines of a password or key file, given by mistake, out of the errors.
var optionName = regexp.MustCompile(`^[A-Za-z][\w.-]{0,59}$`)

// position is where the next option belongs. Mosquitto starts afresh in each file, so
// an included one does not continue the listener or bridge of the file before it.
type position struct {
	listener, bridge, plugin *section
	// port is a port or bind_address line that came after the listener line.
	port *line
}

// read sorts the options of a file into sections. by is the line that includes the file, if any.
func (im *importer) read(path string, by *line) {
	text, err := im.machine.Read(path)
	if err != nil {
		im.errors = append(im.errors, err.Error())
		return
	}
	at := position{listener: &im.defaultListener}
	number := 0
	for row := range strings.Lines(text) {
		number++
		if row = strings.Trim(row, blanks+"\n"); row == "" || row[0] == '#' {
			continue
		}
		l := &line{file: path, number: number, included: by != nil}
		l.name, l.value = cutWord(row)
		if problem := im.unreadable(l); problem != "" {
			im.errors = append(im.errors, fmt.Sprintf("%s:%d: %s", path, number, problem))
			return
		}
		im.lines = append(im.lines, l)
		if problem := l.identify(); problem != "" {
			im.fail(l, "%s", problem)
		}
		if l.scope != 0 {
			im.place(l, &at)
		}
	}
}

func (im *importer) unreadable(l *line) (problem string) {
	switch {
	case !utf8.ValidString(l.value) || strings.ContainsRune(l.value, 0):
		return "this line is not UTF-8 or UTF-16 text; save the file as UTF-8"
	case !optionName.MatchString(l.name):
		return `this line is not an option; write a name, a space and a value, as in "listener 1883", or begin a comment with #`
	case len(im.lines) == maxLines:
		return fmt.Sprintf("there are over %d options; check that these are the right files", maxLines)
	}
	return ""
}

// identify looks the option up, and checks its value.
func (l *line) identify() (problem string) {
	var known bool
	if l.option, known = lookUp(l.name); !known {
		return "Mosquitto 2.0 and 2.1 have no such option, and it might restrict access; correct it, or remove the line"
	}
	_, notNumber := strconv.ParseInt(l.word(), 10, 32)
	switch {
	case l.value == "":
		return "the value is missing; add it, or remove the line"
	case l.kind == onOff && !l.isOn() && !l.isOff():
		return fmt.Sprintf("%.40q is not a switch; write true or false", l.word())
	case l.kind == number && notNumber != nil:
		return fmt.Sprintf("%.40q is not a number; write digits with no unit", l.word())
	case l.choices != "" && !slices.Contains(strings.Fields(l.choices), l.word()):
		return fmt.Sprintf("%.40q is not one of: %s", l.word(), l.choices)
	case l.guards && (l.kind != onOff || l.isOn()):
		return "priomq lacks this, and leaving it out would weaken the set-up; " + l.why
	}
	return ""
}

func (im *importer) place(l *line, at *position) {
	begin := func(list *[]*section) *section {
		l.used = true
		*list = append(*list, &section{head: l})
		return (*list)[len(*list)-1]
	}
	switch l.name {
	case "include_dir":
		im.include(l)
		return
	case "per_listener_settings":
		im.separateListeners(l)
		return
	case "listener":
		at.listener, at.port = begin(&im.listeners), nil
		return
	case "connection":
		at.bridge = begin(&im.bridges)
		return
	case "port", "bind_address":
		im.defaultListener.lines = append(im.defaultListener.lines, l)
		if at.listener != &im.defaultListener {
			at.port = l
		}
		return
	case "plugin", "auth_plugin", "global_plugin", "plugin_load":
		at.plugin = begin(&im.plugins)
	}
	if s := im.sectionOf(l, at); s != nil {
		s.lines = append(s.lines, l)
	}
}

func (im *importer) sectionOf(l *line, at *position) *section {
	switch {
	case l.scope == global:
		return &im.global
	case l.scope == login && !im.perListener:
		return &im.logins
	case l.scope == bridge && at.bridge == nil:
		im.fail(l, "it belongs to a bridge; put it after a connection line in the same file")
		return nil
	case l.scope == bridge:
		return at.bridge
	case l.scope == plugin && at.plugin == nil:
		im.fail(l, "it belongs to a plugin; put it after a plugin line in the same file")
		return nil
	case l.scope == plugin:
		return at.plugin
	case at.port != nil:
		im.fail(l, "Mosquitto 2.0 gives this to the last listener line, and 2.1 to the %s on line %d; write a listener line in place of that one", at.port.name, at.port.number)
	}
	return at.listener
}

func (im *importer) separateListeners(l *line) {
	switch {
	case im.perListener && !l.isOn():
		im.fail(l, "an earlier line turned it on; remove one of the two")
	case !im.perListener && l.isOn() && len(im.logins.lines) > 0:
		im.fail(l, "it comes after %s; move it to the top of the main file", im.logins.lines[0].name)
	}
	l.used, im.perListener = true, l.isOn()
}

func (im *importer) include(l *line) {
	if l.included {
		l.omit("Mosquitto follows it only in the main file")
		return
	}
	// Mosquitto 2.0 reads the whole value, and 2.1 its first word.
	folder := im.locate(l.value)
	if !im.machine.Exists(folder) {
		folder = im.locate(l.word())
	}
	names, err := im.machine.List(folder)
	if err != nil {
		im.fail(l, "%v; its files might restrict access, so import where they can be read, or remove the line", err)
		return
	}
	l.used = true
	slices.SortFunc(names, includeOrder)
	for _, name := range names {
		if strings.HasSuffix(name, ".conf") && name != ".conf" {
			im.read(filepath.Join(folder, name), l)
		}
	}
}

// includeOrder is alphabetical, with each capital just before its small letter.
func includeOrder(a, b string) int {
	capital := func(c byte) byte {
		if 'a' <= c && c <= 'z' {
			return c - 'a' + 'A'
		}
		return c
	}
	return slices.CompareFunc([]byte(a), []byte(b), func(x, y byte) int {
		return cmp.Or(cmp.Compare(capital(x), capital(y)), cmp.Compare(x, y))
	})
}
