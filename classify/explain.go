package classify

import "slices"

// Source is what gave a message its level.
type Source int

// The sources, before any cap.
const (
	FromDefault Source = iota
	FromRule
	FromLabel
	FromSuffix
)

// Explanation is a Verdict with its causes.
type Explanation struct {
	Verdict
	Source Source
	// Uncapped is the level that Source gave.
	Uncapped int
	// Rule is the index in Config.Rules of the rule that gave the level, if Source is FromRule.
	Rule int
	// Matching lists all the rules that match, in order.
	Matching []int
}

// Explain is Classify for a person who asks why.
func (c *Classifier) Explain(message Message) Explanation {
	e := Explanation{Verdict: c.Classify(message)}
	steps := Verdict{Level: noLevel, Topic: message.Topic}
	if c.readProperties(message.Properties, &steps); steps.Level != noLevel {
		e.Source = FromLabel
	}
	if c.topicSuffix {
		if c.readSuffix(&steps); steps.Level != noLevel && e.Source == FromDefault {
			e.Source = FromSuffix
		}
	}
	best := c.rules.apply(&message, &steps, &e.Matching)
	if best != nil && (best.Force || e.Source == FromDefault) {
		e.Source, e.Rule = FromRule, best.position
	}
	steps.suggest(c.fallback)
	e.Uncapped = steps.Level
	slices.Sort(e.Matching)
	return e
}
