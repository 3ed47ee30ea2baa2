package broker

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/router"
)

// Question describes a message for Config.Explain. Only Topic is needed.
type Question struct {
	Topic        string
	Client, User string // the publisher's
	Label        string // the value of the User Property that Priority.Key names
	Payload      []byte
	// Listener is a listener's URL, its port, or its index in Config.Listeners. Empty asks of them all.
	Listener string
}

// Warnings names the rules that are valid but can never match, or that another rule
// hides, each with its file and line. An invalid config has none.
func (c Config) Warnings() (warnings []error) {
	c, err := c.resolved()
	if err != nil {
		return nil
	}
	classifier, _ := c.classifier() // resolved has checked it
	for _, warning := range classifier.Warnings() {
		warnings = append(warnings, c.source.Errorf("priority."+warning.Field, "%s", warning.Problem))
	}
	return warnings
}

// Explain writes the level that a message would get, what gives it that level, and whether its
// publisher has access: once, or for each group of listeners if they differ. It opens no port.
func (c Config) Explain(out io.Writer, q Question) error {
	c, err := c.resolved()
	if err != nil {
		return err
	}
	if !topic.ValidName(q.Topic) {
		return fmt.Errorf("%.80q is not a topic that a message can have; give one without + and #, such as plant/1/alarm", q.Topic)
	}
	listeners, err := c.chooseListeners(q.Listener)
	if err != nil {
		return err
	}
	classifier, _ := c.classifier() // resolved has checked it
	var answers []string
	urls := map[string][]string{} // by answer
	for _, l := range listeners {
		answer, err := c.answer(classifier, l, q)
		if err != nil {
			return err
		}
		if urls[answer] = append(urls[answer], l.URL); len(urls[answer]) == 1 {
			answers = append(answers, answer)
		}
	}
	if len(answers) > 1 {
		for i, answer := range answers {
			answers[i] = fact("listener", "%s", strings.Join(urls[answer], ", ")) + answer
		}
	}
	_, err = io.WriteString(out, strings.Join(answers, "\n"))
	return err
}

func (c Config) chooseListeners(name string) (chosen []Listener, err error) {
	var urls []string
	for i, l := range c.Listeners {
		if name == "" || name == l.URL || name == fmt.Sprint(i) || name != "0" && strings.HasSuffix(l.endpoint().address, ":"+name) {
			chosen = append(chosen, l)
		}
		urls = append(urls, l.URL)
	}
	if chosen == nil {
		return nil, fmt.Errorf("there is no listener %.80q; give the URL or the port of one of %s", name, strings.Join(urls, ", "))
	}
	return chosen, nil
}

func fact(name, format string, args ...any) string {
	return fmt.Sprintf("%-11s%s\n", name+":", logs.Printable(fmt.Sprintf(format, args...)))
}

func (c Config) answer(classifier *classify.Classifier, l Listener, q Question) (string, error) {
	user, refusal, notes, err := c.explainLogin(l, q.User)
	if err != nil {
		return "", err
	}
	if router.IsOwn(q.Client) {
		refusal = "client ids that begin with " + router.OwnPrefix + " are the broker's own"
	}
	m := classify.Message{Topic: q.Topic, Client: q.Client, User: user, Payload: q.Payload}
	if q.Label != "" {
		m.Properties = []classify.Property{{Key: classifier.Key(), Val: q.Label}}
	}
	e := classifier.Explain(m)
	access := fact("publish", "denied: %s", refusal)
	if m.Topic = e.Topic; refusal == "" {
		access, err = c.explainAccess(l, m)
	}
	return c.explainLevel(e, q, user) + access + notes, err
}

func (c Config) explainLevel(e classify.Explanation, q Question, user string) string {
	text := fact("level", "%s", c.Priority.Levels[e.Level].Name)
	switch e.Source {
	case classify.FromRule:
		text += fact("from", "rule %s", c.describeRule(e.Rule))
	case classify.FromLabel:
		text += fact("from", "the label %s=%s", c.Priority.Key, q.Label)
	case classify.FromSuffix:
		text += fact("from", "the topic suffix")
	case classify.FromDefault:
		text += fact("from", "the default (priority.default), as no label or rule gives a level")
	}
	if e.Capped {
		key := "auth.max_level"
		if c.Auth.Users[user].MaxLevel != "" {
			key = "auth.users." + user + ".max_level"
		}
		text += fact("capped", "from %s, by %s", c.Priority.Levels[e.Uncapped].Name, key)
	}
	if e.Unknown {
		text += fact("ignored", "the label %q, which names no level", e.Label)
	}
	if e.Topic != q.Topic {
		text += fact("topic", "%s, without its suffix", e.Topic)
	}
	for _, i := range e.Matching {
		if e.Source != classify.FromRule || i != e.Rule {
			text += fact("matches", "rule %s", c.describeRule(i))
		}
	}
	for _, unmet := range e.Unmet {
		outcome := "is false"
		if unmet.Failure != "" {
			outcome = "fails (" + unmet.Failure + ")"
		}
		text += fact("skipped", "rule %s, as its condition %s", c.describeRule(unmet.Rule), outcome)
	}
	var handling []string
	for name, holds := range map[string]bool{"latest": e.Latest, "state": e.State, "when_full: wait": e.Lossless} {
		if holds {
			handling = append(handling, name)
		}
	}
	if slices.Sort(handling); handling != nil {
		text += fact("handling", "%s", strings.Join(handling, ", "))
	}
	return text
}

// describeRule gives a rule's place, and its keys as they are written.
func (c Config) describeRule(i int) string {
	text, _ := yaml.Marshal(struct { // it holds only text and switches
		Rule Rule `yaml:"rule,flow"`
	}{c.Priority.Rules[i]})
	keys := strings.Join(strings.Fields(strings.TrimPrefix(string(text), "rule:")), " ")
	return c.source.Errorf(fmt.Sprintf("priority.rules[%d]", i), "%s", keys).Error()
}
