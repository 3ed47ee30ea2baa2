package mosquitto

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// line is one option in a file, and what became of it.
type line struct {
	option
	file        string
	number      int
	name, value string
	included    bool

	used     bool     // the config reflects it
	omission string   // why not, if the table's reason does not fit
	remarks  []string // what differs although it is used
}

func (l *line) says(text string) string {
	return fmt.Sprintf("%s:%d: %s: %s", l.file, l.number, l.name, text)
}

func (l *line) omit(why string) { l.used, l.omission = false, why }

func (l *line) remark(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(l.remarks, text) {
		l.remarks = append(l.remarks, text)
	}
}

// word returns the value's first word, or "" for an absent option. Mosquitto
// ignores the rest of the line after a switch, a number or a keyword.
func (l *line) word() string {
	if l == nil {
		return ""
	}
	word, _ := cutWord(l.value)
	return word
}

func (l *line) isOn() bool  { return l.word() == "true" || l.word() == "1" }
func (l *line) isOff() bool { return l.word() == "false" || l.word() == "0" }

// integer returns a number that the parser has checked, or 0 for an absent option.
func (l *line) integer() int {
	n, _ := strconv.Atoi(l.word())
	return n
}

func cutWord(text string) (word, rest string) {
	if i := strings.IndexAny(text, blanks); i >= 0 {
		return text[:i], strings.TrimLeft(text[i:], blanks)
	}
	return text, ""
}

// words splits a value at blanks, up to a comment.
func words(text string) (list []string) {
	for text != "" && text[0] != '#' {
		var word string
		word, text = cutWord(text)
		list = append(list, word)
	}
	return list
}

// section holds the options of one listener, bridge or plugin, or the global ones.
type section struct {
	head  *line // that began it
	lines []*line
}

func (s *section) all(names ...string) (found []*line) {
	for _, l := range s.lines {
		if slices.Contains(names, l.name) {
			found = append(found, l)
		}
	}
	return found
}

// find returns the line that counts among those with one of the names, or nil.
func (s *section) find(names ...string) *line {
	found := s.all(names...)
	if len(found) == 0 {
		return nil
	}
	last := found[len(found)-1]
	for _, l := range found[:len(found)-1] {
		l.omit(fmt.Sprintf("%s:%d replaces it", last.file, last.number))
	}
	return last
}

// use is find, for an option that the config reflects whatever its value.
func (s *section) use(names ...string) *line {
	l := s.find(names...)
	if l != nil {
		l.used = true
	}
	return l
}
