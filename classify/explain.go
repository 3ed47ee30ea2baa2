package classify

import (
	"errors"
	"slices"

	"github.com/expr-lang/expr/file"
)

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
	// Unmet lists the rules that match the topic and the sender, but whose When does not hold, in order.
	Unmet []Unmet
}

// Unmet is a rule whose condition does not hold for a message.
type Unmet struct {
	// Rule is its index in Config.Rules.
	Rule int
	// Failure says why the condition could not be evaluated. It is empty if the condition is false.
	Failure string
}

func newUnmet(rule int, err error) Unmet {
	if located, ok := errors.AsType[*file.Error](err); ok {
		return Unmet{rule, located.Message} // without the lines that quote the condition
	} else if err != nil {
		return Unmet{rule, err.Error()}
	}
	return Unmet{Rule: rule}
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
	best := c.rules.apply(&message, &steps, &e)
	if best != nil && (best.Force || e.Source == FromDefault) {
		e.Source, e.Rule = FromRule, best.position
	}
	steps.suggest(c.fallback)
	e.Uncapped = steps.Level
	slices.Sort(e.Matching)
	slices.SortFunc(e.Unmet, func(a, b Unmet) int { return a.Rule - b.Rule })
	return e
}
