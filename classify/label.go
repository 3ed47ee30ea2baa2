package classify

import "strings"

// word is a level's name or alias.
type word struct {
	text  string
	level int
}

// IsLabel reports whether a User Property with this key is a label. Letter
// case and surrounding spaces do not matter.
func (c *Classifier) IsLabel(key string) bool {
	return key == c.key || strings.EqualFold(strings.TrimSpace(key), c.key)
}

// Level returns the level that a label's value selects. The value is a name or
// an alias, in any letter case, or a whole number: 0 is the lowest level,
// larger is more urgent, and numbers past either end are clamped.
func (c *Classifier) Level(value string) (int, bool) {
	for _, word := range c.words { // the usual case, which needs no folding
		if value == word.text {
			return word.level, true
		}
	}
	value = strings.TrimSpace(value)
	for _, word := range c.words {
		if strings.EqualFold(value, word.text) {
			return word.level, true
		}
	}
	if rank, ok := parseRank(value); ok {
		return max(c.lowest-rank, 0), true
	}
	return 0, false
}

func (c *Classifier) readProperties(properties []Property, verdict *Verdict) {
	for _, property := range properties {
		switch {
		case !c.IsLabel(property.Key):
		case isClear(property.Val):
			verdict.Strip = true
		default:
			c.readLabel(property.Val, verdict)
		}
	}
}

// readSuffix cuts "/<key>/<label>" off the topic. A label that is not
// understood stays, because "tasks/priority/list" may be an ordinary topic.
func (c *Classifier) readSuffix(verdict *Verdict) {
	rest, value := cutLastLevel(verdict.Topic)
	base, key := cutLastLevel(rest)
	if base != "" && c.IsLabel(key) && !isClear(value) && c.readLabel(value, verdict) {
		verdict.Topic = base
	}
}

func (c *Classifier) readLabel(value string, verdict *Verdict) (understood bool) {
	level, understood := c.Level(value)
	if understood {
		verdict.suggest(level)
	} else if !verdict.Unknown {
		verdict.Unknown, verdict.Label = true, value
	}
	return understood
}

func cutLastLevel(name string) (rest, last string) {
	i := strings.LastIndexByte(name, '/')
	return name[:max(i, 0)], name[i+1:]
}

func isClear(value string) bool {
	const word = "clear"
	return len(value) >= len(word) && strings.EqualFold(strings.TrimSpace(value), word)
}

// parseRank reads a whole number of any length, clamped to 0..maxLevels.
// strconv would allocate an error for every label that is not a number.
func parseRank(s string) (rank int, ok bool) {
	digits, negative := strings.CutPrefix(s, "-")
	if !negative {
		digits = strings.TrimPrefix(s, "+")
	}
	for _, digit := range digits {
		if digit < '0' || digit > '9' {
			return 0, false
		}
		rank = min(rank*10+int(digit-'0'), maxLevels)
	}
	if negative {
		rank = 0
	}
	return rank, digits != ""
}
