package classify

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

const (
	defaultKey = "priority"
	maxLevels  = 10

	whenFullWait = "wait"
	whenFullDrop = "drop"
)

// Config describes the levels and how messages come by them.
type Config struct {
	// Key names the User Property, and the topic suffix, that carries the
	// label. Empty means "priority".
	Key string
	// Levels lists 1 to 10 levels, most urgent first.
	Levels []Level
	// Default is the level of a message with no label and no matching rule.
	// Empty means the lowest.
	Default string
	// Strip asks for the labels to be removed from every message.
	Strip bool
	// TopicSuffix lets a topic end in "/<Key>/<label>".
	TopicSuffix bool
	// Rules are tried in order.
	Rules []Rule
	// MaxLevel is the most urgent level that a message can get. Empty means the top one.
	MaxLevel string
	// UserMaxLevel replaces MaxLevel for the users that it names.
	UserMaxLevel map[string]string
	// Stamp asks for every message's labels to be replaced by one that names its level.
	Stamp bool
}

// Level is one degree of urgency, with the words that select it.
type Level struct {
	Name    string
	Aliases []string
}

// Rule applies to the messages that match all of Topic, Client, User and When. An
// empty one of those matches everything.
type Rule struct {
	Topic  string // a topic filter
	Client string // the publisher's exact client id
	User   string // the publisher's exact user name
	Level  string // may be empty if Latest, State or WhenFull is set
	Force  bool   // Level wins over the message's own label
	Latest bool   // only the newest waiting message of each topic matters
	// WhenFull is "wait", "drop" or empty. The first matching rule that has it decides.
	WhenFull string
	// When is a condition on the payload in the language of expr-lang/expr, such as "payload.smoke == true".
	When string
	// State asks that no subscriber gets an older message of a topic after a newer one. It holds
	// also where When does not, as those are the messages that the others overtake.
	State bool
}

// ConfigError is the error that New returns.
type ConfigError struct {
	// Field locates the mistake in lower case, such as "rules[2].level".
	Field string
	// Problem gives the cause and the fix.
	Problem string
}

func (e *ConfigError) Error() string { return e.Field + ": " + e.Problem }

func configErrorf(field, format string, args ...any) error {
	return &ConfigError{Field: field, Problem: fmt.Sprintf(format, args...)}
}

// New checks config and returns its Classifier, which keeps no reference to it.
func New(config Config) (*Classifier, error) {
	c := &Classifier{
		key:         cmp.Or(strings.TrimSpace(config.Key), defaultKey),
		strip:       config.Strip,
		stamp:       config.Stamp,
		topicSuffix: config.TopicSuffix,
	}
	if c.stamp && c.strip {
		return nil, configErrorf("stamp", "stamp writes a label, and strip removes it; turn off one of the two")
	}
	if c.topicSuffix && strings.ContainsAny(c.key, "/+#") {
		return nil, configErrorf("key", "%q cannot be a level of a topic, as the topic suffix needs; leave out /, + and #", c.key)
	}
	if err := c.setLevels(config.Levels); err != nil {
		return nil, err
	}
	c.fallback = c.lowest
	if config.Default != "" {
		var err error
		if c.fallback, err = c.configuredLevel("default", config.Default); err != nil {
			return nil, err
		}
	}
	for i, rule := range config.Rules {
		if err := c.addRule(fmt.Sprintf("rules[%d]", i), rule); err != nil {
			return nil, err
		}
	}
	if err := c.setMaxLevels(config); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Classifier) setMaxLevels(config Config) (err error) {
	if config.MaxLevel != "" {
		if c.maxLevel, err = c.configuredLevel("max_level", config.MaxLevel); err != nil {
			return err
		}
	}
	c.userMaxLevel = map[string]int{}
	for user, level := range config.UserMaxLevel {
		if c.userMaxLevel[user], err = c.configuredLevel("users."+user+".max_level", level); err != nil {
			return err
		}
	}
	return nil
}

func (c *Classifier) setLevels(levels []Level) error {
	if len(levels) < 1 || len(levels) > maxLevels {
		return configErrorf("levels", "there are %d levels; list 1 to %d, most urgent first", len(levels), maxLevels)
	}
	c.lowest = len(levels) - 1
	for i, level := range levels {
		if err := c.addWord(fmt.Sprintf("levels[%d].name", i), level.Name, i); err != nil {
			return err
		}
		c.names = append(c.names, strings.TrimSpace(level.Name))
		for j, alias := range level.Aliases {
			if err := c.addWord(fmt.Sprintf("levels[%d].aliases[%d]", i, j), alias, i); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *Classifier) addWord(field, text string, level int) error {
	text = strings.TrimSpace(text)
	if text == "" {
		return configErrorf(field, "the name is missing; give one, such as high")
	}
	if isClear(text) {
		return configErrorf(field, "%q is the label that asks for labels to be removed; choose another name", text)
	}
	if _, ok := parseRank(text); ok {
		return configErrorf(field, "%q is a number, and numbers already select levels (0 is the lowest); choose a word", text)
	}
	if _, taken := c.Level(text); taken {
		return configErrorf(field, "%q is used twice; names and aliases must differ in more than letter case", text)
	}
	c.words = append(c.words, word{text: text, level: level})
	return nil
}

func (c *Classifier) addRule(field string, rule Rule) error {
	switch {
	case rule.Topic != "" && !topic.ValidFilter(rule.Topic):
		return configErrorf(field+".topic", "%q is not a topic filter; + and # must each fill a whole level, and # must come last, as in plant/+/alarm/#", rule.Topic)
	case rule.Level == "" && rule.Force:
		return configErrorf(field, "the rule has force but no level to force; add a level")
	case rule.WhenFull != "" && rule.WhenFull != whenFullWait && rule.WhenFull != whenFullDrop:
		return configErrorf(field+".when_full", "%q is not a choice; use wait or drop", rule.WhenFull)
	case rule.WhenFull == whenFullWait && rule.Latest:
		return configErrorf(field, "latest drops messages, and when_full: wait keeps them all; remove one of the two")
	case rule.Level == "" && !rule.Latest && !rule.State && rule.WhenFull == "":
		return configErrorf(field, "the rule does nothing; give it a level, latest: true, state: true, or when_full: wait")
	}
	indexed := indexedRule{Rule: rule, level: noLevel}
	var err error
	if rule.Level != "" {
		if indexed.level, err = c.configuredLevel(field+".level", rule.Level); err != nil {
			return err
		}
	}
	if rule.When != "" {
		if indexed.condition, err = compile(rule.When); err != nil {
			return configErrorf(field+".when", "%v", err)
		}
	}
	c.rules.add(indexed)
	return nil
}

func (c *Classifier) configuredLevel(field, value string) (int, error) {
	if level, ok := c.Level(value); ok {
		return level, nil
	}
	known := make([]string, len(c.words))
	for i, word := range c.words {
		known[i] = word.text
	}
	return 0, configErrorf(field, "%q is not a level; use one of %s", value, strings.Join(known, ", "))
}
