package auth

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// right is a set of what the rules say about a topic.
type right byte

const (
	read right = 1 << iota
	write
	deny
)

var rights = map[string]right{"read": read, "write": write, "readwrite": read | write, "deny": deny}

type rule struct {
	filter string
	right  right
}

// ACL is an access file in Mosquitto's format. Nil allows everything.
type ACL struct {
	users    map[string]*topic.Tree[right] // the anonymous are under ""
	patterns []rule
}

// ReadACL reads an access file.
func ReadACL(path string) (*ACL, error) {
	acl, user := &ACL{users: map[string]*topic.Tree[right]{}}, ""
	return acl, readLines(path, func(line string) error {
		keyword, rest := firstWord(line)
		switch keyword {
		case "user":
			if user = rest; user == "" {
				return errors.New("the name is missing; write: user NAME")
			}
			return nil
		case "topic", "pattern":
			r, err := parseRule(rest)
			if err != nil {
				return fmt.Errorf("%w; write: %s [read|write|readwrite|deny] FILTER", err, keyword)
			}
			if keyword == "topic" {
				acl.grant(user, r)
			} else {
				acl.patterns = append(acl.patterns, r)
			}
			return nil
		default: // not quoted, in case this is the password file
			return errors.New("a line starts with user, topic or pattern, and a comment with #")
		}
	})
}

func firstWord(text string) (word, rest string) {
	end := strings.IndexFunc(text, unicode.IsSpace)
	if end < 0 {
		return text, ""
	}
	return text[:end], strings.TrimSpace(text[end:])
}

func parseRule(text string) (rule, error) {
	r := rule{filter: text, right: read | write}
	if word, rest := firstWord(text); rest != "" {
		if r = (rule{rest, rights[word]}); r.right == 0 {
			return r, fmt.Errorf("%.40q is not a kind of access", word)
		}
	}
	if !topic.ValidFilter(r.filter) {
		return r, fmt.Errorf("%.80q is not a topic filter, in which + and # fill a whole level and # comes last", r.filter)
	}
	return r, nil
}

func (a *ACL) grant(user string, r rule) {
	if a.users[user] == nil {
		a.users[user] = new(topic.Tree[right])
	}
	addRule(a.users[user], r)
}

func addRule(rules *topic.Tree[right], r rule) {
	earlier, _ := rules.Get(r.filter)
	rules.Set(r.filter, earlier|r.right)
}
