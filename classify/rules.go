package classify

import (
	"github.com/expr-lang/expr/vm"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// ruleSet indexes rules by topic, so that a message meets only those that can
// match it.
type ruleSet struct {
	byTopic  topic.Tree[[]indexedRule]
	anyTopic []indexedRule // not filed under "#", which would miss "$" topics
	count    int
}

type indexedRule struct {
	Rule
	level     int
	position  int
	condition *vm.Program // or nil
}

func (s *ruleSet) add(rule indexedRule) {
	rule.position = s.count
	s.count++
	if rule.Topic == "" {
		s.anyTopic = append(s.anyTopic, rule)
		return
	}
	siblings, _ := s.byTopic.Get(rule.Topic)
	s.byTopic.Set(rule.Topic, append(siblings, rule))
}

// apply returns the strongest matching rule with a level, or nil. Unless why is nil, it notes the outcome of each rule there.
func (s *ruleSet) apply(message *Message, verdict *Verdict, why *Explanation) (best *indexedRule) {
	var whenFull *indexedRule
	var payload *evaluator
	consider := func(rules []indexedRule) {
		for i := range rules {
			rule := &rules[i]
			if !rule.matchesSender(message.Client, message.User) {
				continue
			}
			if verdict.State = verdict.State || rule.State; rule.condition != nil {
				if payload == nil {
					payload = newEvaluator(message, verdict.Topic)
				}
				if holds, err := payload.holds(rule.condition); !holds {
					if why != nil {
						why.Unmet = append(why.Unmet, newUnmet(rule.position, err))
					}
					continue
				}
			}
			if why != nil {
				why.Matching = append(why.Matching, rule.position)
			}
			verdict.Latest = verdict.Latest || rule.Latest
			if rule.WhenFull != "" && (whenFull == nil || rule.position < whenFull.position) {
				whenFull = rule
			}
			if rule.level != noLevel && (best == nil || rule.outranks(best)) {
				best = rule
			}
		}
	}
	consider(s.anyTopic)
	s.byTopic.Filters(verdict.Topic, consider)
	if whenFull != nil && whenFull.WhenFull == whenFullWait {
		verdict.Lossless, verdict.Latest = true, false
	}

	switch {
	case best == nil:
	case best.Force:
		verdict.Level = best.level
	default:
		verdict.suggest(best.level)
	}
	return best
}

func (r *indexedRule) matchesSender(client, user string) bool {
	return (r.Client == "" || r.Client == client) && (r.User == "" || r.User == user)
}

func (r *indexedRule) outranks(other *indexedRule) bool {
	if r.Force != other.Force {
		return r.Force
	}
	return r.position < other.position
}
