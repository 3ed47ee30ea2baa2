package auth

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

const largestGrant = 32 << 10

// Grant is the topics and the max_level that a login gives its client, and its Realm. The empty one has none of them.
// It is canonical JSON, so it is compared, stored and sent to other nodes as it is.
type Grant string

// grantFields is a Grant's encoding.
type grantFields struct {
	Topics   *map[string][]string `json:"topics,omitempty"` // filters, by the ACL file's word for their access
	MaxLevel string               `json:"max_level,omitempty"`
	Realm    Realm                `json:"realm,omitzero"`
}

// Offer is the part of a token or of a service's answer that makes a grant, as its writer gave it.
type Offer struct {
	Topics   json.RawMessage `json:"topics"`
	MaxLevel json.RawMessage `json:"max_level"`
}

// Grant checks an offer. IsLevel tells whether a label names a level.
func (o Offer) Grant(isLevel func(label string) bool) (Grant, error) {
	var fields grantFields
	if o.Topics != nil {
		topics, err := parseTopics(o.Topics)
		if err != nil {
			return "", err
		}
		fields.Topics = &topics
	}
	if o.MaxLevel != nil && string(o.MaxLevel) != "null" {
		if json.Unmarshal(o.MaxLevel, &fields.MaxLevel) != nil {
			fields.MaxLevel = string(o.MaxLevel) // a number is a label too
		}
		if !isLevel(fields.MaxLevel) {
			return "", fmt.Errorf("max_level %.40q is not one of priority.levels", fields.MaxLevel)
		}
	}
	if fields == (grantFields{}) {
		return "", nil
	}
	encoded, err := json.Marshal(fields)
	if len(encoded) > largestGrant {
		return "", fmt.Errorf("topics takes over %d KiB; use wildcards", largestGrant>>10)
	}
	return Grant(encoded), err
}

// parseTopics takes null for an empty list, which is how some languages write one.
func parseTopics(text json.RawMessage) (map[string][]string, error) {
	var both []string
	topics := map[string][]string{}
	if json.Unmarshal(text, &both) == nil {
		topics["readwrite"] = both
	} else if json.Unmarshal(text, &topics) != nil {
		return nil, errors.New(`topics must be a list of filters, or like {"read": ["a/#"], "write": ["b"]}`)
	}
	for word, filters := range topics {
		if rights[word] == 0 {
			return nil, fmt.Errorf("%.40q in topics is not read, write, readwrite or deny", word)
		}
		if i := slices.IndexFunc(filters, func(f string) bool { return !topic.ValidFilter(f) }); i >= 0 {
			return nil, fmt.Errorf("%.80q in topics is not a topic filter", filters[i])
		}
		slices.Sort(filters)
		if topics[word] = slices.Compact(filters); len(filters) == 0 {
			delete(topics, word)
		}
	}
	return topics, nil
}

// fields decodes a grant. One that cannot be read gives no topics.
func (g Grant) fields() grantFields {
	if g == "" {
		return grantFields{}
	}
	var fields grantFields
	if json.Unmarshal([]byte(g), &fields) != nil {
		return grantFields{Topics: new(map[string][]string)}
	}
	return fields
}

// MaxLevel returns the label of the most urgent level that it gives, or "".
func (g Grant) MaxLevel() string { return g.fields().MaxLevel }

// Cost returns about how many bytes it takes in memory, with its Access.
func (g Grant) Cost() int {
	const levelCost = 128
	return 2*len(g) + levelCost*(strings.Count(string(g), "/")+strings.Count(string(g), `"`)/2)
}

// topics returns the rules that it gives, or nil if it says nothing of topics.
func (g Grant) topics() *topic.Tree[right] {
	given := g.fields().Topics
	if given == nil {
		return nil
	}
	rules := new(topic.Tree[right])
	for word, filters := range *given {
		for _, filter := range filters {
			addRule(rules, rule{filter, rights[word]})
		}
	}
	return rules
}
