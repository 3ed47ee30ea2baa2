// Package classify decides how urgent a message is, from its properties, topic,
// sender and payload. It does no I/O and keeps no state between messages.
//
// A level is an index into Config.Levels, so 0 is the most urgent. The first of
// these that gives a level decides: a rule with Force, a label in a User
// Property, a label in the topic suffix, any other rule, the default. The
// sender's MaxLevel then caps it.
package classify

// noLevel stands for a source that has no opinion.
const noLevel = -1

// Property is an MQTT 5 User Property.
type Property struct{ Key, Val string }

// Message is what a Classifier needs to know of a published message.
type Message struct {
	Topic      string // a valid topic name
	Client     string // the publisher's client id
	User       string // the publisher's user name
	Properties []Property
	Payload    []byte // read only for a rule with When
	// MaxLevel, unless empty, is a label that the publisher's login has in place of Config.MaxLevel.
	MaxLevel string
}

// Verdict says how to treat a message.
type Verdict struct {
	// Level is an index into Config.Levels.
	Level int
	// Topic is the topic to route by: the message's own, less a suffix that
	// was understood.
	Topic string
	// Latest is set if any matching rule has it, whichever source gave Level.
	Latest bool
	// Lossless is set if the first matching rule with a WhenFull says to wait. Latest is then not set.
	Lossless bool
	// Capped is set if Level is lower than it would be without a MaxLevel.
	Capped bool
	// Strip asks the caller to remove each property for which IsLabel holds.
	Strip bool
	// Unknown is set if a label was not understood. Label is the first such.
	Unknown bool
	Label   string
	// State is set if any rule that has it matches the topic and the sender, whatever its When says.
	State bool
}

// Classifier gives messages their levels. It is safe for concurrent use.
type Classifier struct {
	key          string
	words        []word
	lowest       int
	fallback     int
	strip        bool
	stamp        bool
	names        []string // of the levels
	topicSuffix  bool
	rules        ruleSet
	maxLevel     int
	userMaxLevel map[string]int
}

// Classify returns the verdict on message. It allocates only to test a rule's When.
func (c *Classifier) Classify(message Message) Verdict {
	verdict := Verdict{Level: noLevel, Topic: message.Topic, Strip: c.strip}
	c.readProperties(message.Properties, &verdict)
	if c.topicSuffix {
		c.readSuffix(&verdict)
	}
	if c.rules.count > 0 {
		c.rules.apply(&message, &verdict, nil)
	}
	verdict.suggest(c.fallback)
	if ceiling := c.Ceiling(message.User, message.MaxLevel); verdict.Level < ceiling {
		verdict.Level, verdict.Capped = ceiling, true
	}
	return verdict
}

// MaxLevel returns the most urgent level that a user's messages can get.
func (c *Classifier) MaxLevel(user string) int {
	if len(c.userMaxLevel) > 0 {
		if own, ok := c.userMaxLevel[user]; ok {
			return own
		}
	}
	return c.maxLevel
}

// Ceiling is MaxLevel for a user whose login may have given a label, as in Message.MaxLevel.
// Config.UserMaxLevel still caps it. A label that names no level stands for the lowest.
func (c *Classifier) Ceiling(user, label string) int {
	if label == "" {
		return c.MaxLevel(user)
	}
	if level, ok := c.Level(label); ok {
		return max(level, c.userMaxLevel[user])
	}
	return c.lowest
}

// Default returns the level of a message with no label and no matching rule.
func (c *Classifier) Default() int { return c.fallback }

// Key returns the name of the User Property that carries the label.
func (c *Classifier) Key() string { return c.key }

// Stamp returns the label that a message of a level must carry in place of its own, if Config.Stamp is set.
func (c *Classifier) Stamp(level int) (label string, ok bool) { return c.names[level], c.stamp }

// suggest sets the level unless a stronger source already has.
func (v *Verdict) suggest(level int) {
	if v.Level == noLevel {
		v.Level = level
	}
}
