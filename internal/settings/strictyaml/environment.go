package strictyaml

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// ErrNotSet is in the error for a reference to an environment variable that is missing.
var ErrNotSet = errors.New("is not set")

var (
	// candidate matches the escape "$${", and all that is meant as a reference.
	candidate = regexp.MustCompile(`\$\$\{|\$\{[^}]*\}?`)
	reference = regexp.MustCompile(`^\$\{([A-Za-z_]\w*)(:-[^{]*)?\}$`)
	// maskable stops at a quote, which may be the end of the value.
	maskable = regexp.MustCompile(`\$\{[^{}"'\n]*\}`)
)

// expand replaces the references to environment variables in one value. What a
// variable holds is not looked at again.
func expand(value string) (string, error) {
	var out strings.Builder
	done := 0
	for _, at := range candidate.FindAllStringIndex(value, -1) {
		text, err := resolve(value[at[0]:at[1]])
		if err != nil {
			return "", err
		}
		out.WriteString(value[done:at[0]])
		out.WriteString(text)
		done = at[1]
	}
	return out.String() + value[done:], nil
}

func resolve(text string) (string, error) {
	if text == "$${" {
		return "${", nil
	}
	parts := reference.FindStringSubmatch(text)
	if parts == nil {
		return "", fmt.Errorf("%.40q is not a variable; write ${NAME} or ${NAME:-default}, or $${ for a plain ${", text)
	}
	name := parts[1]
	value, isSet := os.LookupEnv(name)
	if fallback, hasFallback := strings.CutPrefix(parts[2], ":-"); hasFallback && value == "" {
		return fallback, nil
	}
	if !isSet {
		return "", fmt.Errorf("the environment variable %s %w; set it, or write ${%[1]s:-default}", name, ErrNotSet)
	}
	return value, nil
}

// YAML would end a value at the braces in {path: ${DATA}}. So a reference goes
// through the parser with stand-ins for its punctuation: the noncharacters that
// Unicode sets aside for a program's inner use.
const (
	punctuation  = "{}[],:#?"
	firstStandIn = '\ufdd0'
)

func maskReferences(text string) string {
	return maskable.ReplaceAllStringFunc(text, func(match string) string {
		return strings.Map(func(r rune) rune {
			if i := strings.IndexRune(punctuation, r); i >= 0 {
				return firstStandIn + rune(i) //nolint:gosec // An index into punctuation.
			}
			return r
		}, match)
	})
}

func unmaskReferences(node *yaml.Node) {
	node.Value = strings.Map(func(r rune) rune {
		if i := int(r - firstStandIn); i >= 0 && i < len(punctuation) {
			return rune(punctuation[i])
		}
		return r
	}, node.Value)
	for _, child := range node.Content {
		unmaskReferences(child)
	}
}
