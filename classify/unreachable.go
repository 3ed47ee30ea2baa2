package classify

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// Warnings names the rules that are valid but cannot do what they say: those that
// match no message that their writer can have meant, and those that another rule hides.
func (c *Classifier) Warnings() (warnings []*ConfigError) {
	rules := slices.Clone(c.rules.anyTopic)
	for _, siblings := range c.rules.byTopic.All() {
		rules = append(rules, siblings...)
	}
	slices.SortFunc(rules, func(a, b indexedRule) int { return a.position - b.position })
	for i := range rules {
		key, problem := c.neverMatches(&rules[i])
		if problem == "" {
			key, problem = c.rules.hidden(&rules[i])
		}
		if problem != "" {
			warnings = append(warnings, &ConfigError{Field: fmt.Sprintf("rules[%d].%s", i, key), Problem: problem})
		}
	}
	return warnings
}

func (c *Classifier) neverMatches(rule *indexedRule) (key, problem string) {
	suffix := Verdict{Level: noLevel, Topic: rule.Topic}
	if c.topicSuffix {
		c.readSuffix(&suffix)
	}
	levels := strings.Split(rule.Topic, "/")
	switch {
	case strings.Contains(rule.Topic, "*"):
		return "topic", fmt.Sprintf("%q never matches unless a topic has a literal *; MQTT's wildcards are + for one segment and # for all the rest", rule.Topic)
	case slices.Contains(levels, "%c") || slices.Contains(levels, "%u"):
		return "topic", fmt.Sprintf("%q never matches, as only the ACL file fills in %%c and %%u; write + there", rule.Topic)
	case levels[0] == "$share" && len(levels) > 1:
		return "topic", fmt.Sprintf("%q never matches, as rules see the topic that is published; leave out $share and the group's name", rule.Topic)
	case levels[0] == "$SYS" && !strings.HasPrefix(rule.Topic, "$SYS/broker/connection/"):
		return "topic", fmt.Sprintf("%q never matches the broker's own $SYS messages, to which no rule applies; remove the rule", rule.Topic)
	case suffix.Topic != rule.Topic:
		return "topic", fmt.Sprintf("%q never matches, as topic_suffix cuts the label off first; write %q", rule.Topic, suffix.Topic)
	case looksLikePattern(rule.Client):
		return "client", fmt.Sprintf("%q never matches unless a client has exactly that id; there are no wildcards here, so write one rule for each client", rule.Client)
	case looksLikePattern(rule.User):
		return "user", fmt.Sprintf("%q never matches unless a user has exactly that name; there are no wildcards here, so write one rule for each user", rule.User)
	}
	return "", ""
}

func looksLikePattern(name string) bool {
	return strings.Contains(name, "*") || strings.HasSuffix(name, "#") || strings.HasSuffix(name, "+")
}

// hidden reports a rule whose level or when_full is always decided by another. It lets a
// repeated value pass if the rule has something else to say.
func (s *ruleSet) hidden(rule *indexedRule) (key, problem string) {
	// Without a topic a rule also matches those that begin with $, which is seldom why it was written.
	filter := cmp.Or(rule.Topic, "#")
	var level, whenFull *indexedRule
	consider := func(others []indexedRule) {
		for i := range others {
			other := &others[i]
			if !other.matchesSender(rule.Client, rule.User) || other.When != "" && other.When != rule.When ||
				other.Topic != "" && !topic.Includes(other.Topic, filter) {
				continue
			}
			if rule.level != noLevel && other.level != noLevel && other.outranks(cmp.Or(level, rule)) {
				level = other
			}
			if rule.WhenFull != "" && other.WhenFull != "" && other.position < cmp.Or(whenFull, rule).position {
				whenFull = other
			}
		}
	}
	consider(s.anyTopic)
	s.byTopic.Filters(strings.NewReplacer("+", "x", "#", "x").Replace(filter), consider)

	useless := !rule.Latest && !rule.State && (rule.level == noLevel || level != nil) && (rule.WhenFull == "" || whenFull != nil)
	switch {
	case level != nil && (useless || level.level != rule.level):
		return "level", hiddenBy(rule, level, level.Force && !rule.Force)
	case whenFull != nil && (useless || whenFull.WhenFull != rule.WhenFull):
		return "when_full", hiddenBy(rule, whenFull, false)
	}
	return "", ""
}

func hiddenBy(rule, other *indexedRule, forced bool) string {
	what, unless := "the rule", ""
	if rule.Topic != "" {
		what = fmt.Sprintf("the rule for %q", rule.Topic)
	} else if other.Topic != "" {
		unless = " (other than on topics that begin with $)"
	}
	why := "comes earlier; move this rule above it, or remove it"
	if forced {
		why = "has force; put this rule above it with force too, or remove it"
	}
	return fmt.Sprintf("it never applies: %s is hidden by rules[%d], which matches the same messages%s and %s", what, other.position, unless, why)
}
