// Package topic holds MQTT's rules for topic names and filters, and one index
// over them that serves subscriptions, retained messages, rules and access.
package topic

import (
	"strings"
	"unicode/utf8"
)

const (
	separator   = "/"
	singleLevel = "+"
	multiLevel  = "#"

	// maxLength is what the two-byte length of an MQTT string can express.
	maxLength = 65535
)

// ValidName reports whether a message may be published to name.
func ValidName(name string) bool {
	return validString(name) && !hasWildcard(name)
}

// ValidFilter reports whether filter is well formed: each wildcard fills a
// whole level, and "#" comes last. It knows nothing of "$share/" prefixes.
func ValidFilter(filter string) bool {
	if !validString(filter) {
		return false
	}
	for {
		segment, rest, more := cut(filter)
		if segment == multiLevel {
			return !more
		}
		if segment != singleLevel && hasWildcard(segment) {
			return false
		}
		if !more {
			return true
		}
		filter = rest
	}
}

// Depth returns the number of levels in a name or filter. Empty levels count.
func Depth(key string) int {
	return strings.Count(key, separator) + 1
}

// Matches reports whether a valid filter matches a valid name.
func Matches(filter, name string) bool {
	if reserved(name) && !reserved(filter) {
		return false
	}
	for {
		want, filterRest, filterMore := cut(filter)
		if want == multiLevel {
			return true
		}
		got, nameRest, nameMore := cut(name)
		if want != singleLevel && want != got {
			return false
		}
		if !nameMore {
			// "a/#" also matches its parent, "a".
			return !filterMore || filterRest == multiLevel
		}
		if !filterMore {
			return false
		}
		filter, name = filterRest, nameRest
	}
}

// Includes reports whether one valid filter matches every name that another matches.
func Includes(wide, narrow string) bool {
	if reserved(narrow) && !reserved(wide) {
		return false
	}
	if narrow == multiLevel { // every name has a first level
		narrow = singleLevel + separator + multiLevel
	}
	for {
		want, wideRest, wideMore := cut(wide)
		got, narrowRest, narrowMore := cut(narrow)
		switch {
		case want == multiLevel:
			return true
		case got == multiLevel || want != singleLevel && want != got:
			return false
		case !narrowMore:
			return !wideMore || wideRest == multiLevel
		case !wideMore:
			return false
		}
		wide, narrow = wideRest, narrowRest
	}
}

// reserved reports whether key starts with "$", which puts it out of the reach
// of a leading wildcard.
func reserved(key string) bool {
	return key != "" && key[0] == '$'
}

// cut splits off the first level. Levels are short, so a plain loop that
// inlines beats a call to strings.Cut.
func cut(key string) (segment, rest string, more bool) {
	for i := range len(key) {
		if key[i] == '/' {
			return key[:i], key[i+1:], true
		}
	}
	return key, "", false
}

func hasWildcard(s string) bool {
	return strings.Contains(s, singleLevel) || strings.Contains(s, multiLevel)
}

func validString(s string) bool {
	return s != "" && len(s) <= maxLength && strings.IndexByte(s, 0) < 0 && utf8.ValidString(s)
}
