package main

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/priomq/priomq/internal/cli/pubsub"
)

func addPropertyFlags(flags *pflag.FlagSet, p *pubsub.Properties) {
	flags.Func("user-property", "add the User Property `KEY=VALUE`; may be repeated", func(pair string) error {
		key, value, ok := strings.Cut(pair, "=")
		if !ok || key == "" {
			return errors.New("write it like tier=cloud")
		}
		return p.Set("publish", pubsub.UserProperty, key, value)
	})
	flags.Func("response-topic", "ask for the answer on this `TOPIC`", func(name string) error {
		return p.Set("publish", "response-topic", name)
	})
	flags.Func("expiry", "let the message expire after this `TIME`, such as 30 (seconds) or 5m", func(text string) error {
		expiry, err := parseTimeout(text)
		if err != nil || text == "" || expiry%time.Second != 0 {
			return errors.New("give whole seconds, like 30, 30s or 5m")
		}
		return p.Set("publish", "message-expiry-interval", strconv.FormatInt(int64(expiry/time.Second), 10))
	})
	flags.FuncP("property", "D", "set a property as mosquitto_pub does: `PACKET NAME [KEY] VALUE`; may be repeated", func(joined string) error {
		return p.Set(splitWords(joined)...)
	})
}

// joinPropertyWords makes one argument out of the three or
// four that follow pub's -D. A flag of pflag takes only one.
func joinPropertyWords(root *cobra.Command, args []string) (joined []string) {
	command, _, err := root.Find(args)
	if err != nil || command.Name() != "pub" {
		return args
	}
	for len(args) > 0 {
		flag := awaitsValue(command.Flags(), args[0])
		joined, args = append(joined, args[0]), args[1:]
		switch {
		case flag == nil || len(args) == 0:
		case flag.Name == "property":
			count := min(3, len(args))
			if len(args) > 3 && args[1] == pubsub.UserProperty {
				count++
			}
			joined, args = append(joined, joinWords(args[:count])), args[count:]
		default:
			joined, args = append(joined, args[0]), args[1:]
		}
	}
	return joined
}

// awaitsValue returns the flag, if any, whose value is the argument after arg.
func awaitsValue(flags *pflag.FlagSet, arg string) *pflag.Flag {
	var flag *pflag.Flag
	if name, long := strings.CutPrefix(arg, "--"); long {
		flag = flags.Lookup(name)
	} else if letters, short := strings.CutPrefix(arg, "-"); short {
		for i := range len(letters) {
			if flag != nil && flag.NoOptDefVal == "" {
				return nil // the rest of arg is its value
			}
			flag = flags.ShorthandLookup(letters[i : i+1])
		}
	}
	if flag == nil || flag.NoOptDefVal != "" {
		return nil
	}
	return flag
}

// joinWords quotes only where it must, since pflag shows the result in its errors.
func joinWords(words []string) string {
	words = slices.Clone(words)
	for i, word := range words {
		if word == "" || strings.ContainsAny(word, ` "`) {
			words[i] = strconv.Quote(word)
		}
	}
	return strings.Join(words, " ")
}

func splitWords(joined string) (words []string) {
	for joined != "" {
		word, rest, _ := strings.Cut(joined, " ")
		if quoted, err := strconv.QuotedPrefix(joined); err == nil && joined[0] == '"' {
			word, _ = strconv.Unquote(quoted) // QuotedPrefix has checked it
			rest = strings.TrimPrefix(joined[len(quoted):], " ")
		}
		words, joined = append(words, word), rest
	}
	return words
}
