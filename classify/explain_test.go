package classify

import (
	"fmt"
	"strings"
	"testing"
)

func withRules(t *testing.T, rules ...Rule) *Classifier {
	t.Helper()
	c, err := New(Config{
		Levels: []Level{{Name: "high"}, {Name: "medium"}, {Name: "low"}}, TopicSuffix: true, Rules: rules,
		UserMaxLevel: map[string]string{"guest": "medium"},
	})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestExplainNamesTheSource(t *testing.T) {
	c := withRules(t, Rule{Topic: "a/#", Latest: true}, Rule{Topic: "a/+", When: "payload > 5", Level: "high"},
		Rule{Topic: "a/b", Level: "medium"}, Rule{Client: "camera", Level: "low", Force: true})
	high := []Property{{"priority", "high"}}
	for want, m := range map[string]Message{
		"2 default 2 0 []":   {Topic: "z", Properties: []Property{{"priority", "soon"}}},
		"1 rule 1 2 [0 2]":   {Topic: "a/b", Payload: []byte("5")},
		"0 rule 0 1 [0 1 2]": {Topic: "a/b", Payload: []byte("6")},
		"0 label 0 0 [0 2]":  {Topic: "a/b/priority/low", Properties: high},
		"2 suffix 2 0 [0 2]": {Topic: "a/b/priority/low"},
		"2 rule 2 3 [0 2 3]": {Topic: "a/b", Client: "camera", Properties: high},
		"1 label 0 0 []":     {Topic: "z", User: "guest", Properties: high},
		"2 default 2 0 [0]":  {Topic: "a"},
	} {
		e := c.Explain(m)
		if got := fmt.Sprint(e.Level, " ", []string{"default", "rule", "label", "suffix"}[e.Source], " ", e.Uncapped, e.Rule, e.Matching); got != want {
			t.Errorf("%+v gives %s, want %s", m, got, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	high := func(filter string) Rule { return Rule{Topic: filter, Level: "high"} }
	all := Rule{Topic: "a/#", Level: "low"}
	for _, test := range []struct {
		rules []Rule
		want  string // the fields
	}{
		{[]Rule{high("plant/*/alarm"), high("$share/g/a"), high("$SYS/#"), high("a/priority/high"), high("b/%c")},
			"rules[0].topic rules[1].topic rules[2].topic rules[3].topic rules[4].topic"},
		{[]Rule{{Client: "cam-*", Level: "low"}, {User: "#", Level: "low"}, {User: "a+b@example.com", Level: "low"}}, "rules[0].client rules[1].user"},
		{[]Rule{all, high("a/+/alarm"), high("a"), high("b"), high("+/b")}, "rules[1].level rules[2].level"},
		{[]Rule{high("a/b"), high("a/+"), all, high("+/#"), high("$own/a")}, ""},
		{[]Rule{high("a/b"), {Topic: "a/#", Level: "low", Force: true}}, "rules[0].level"},
		{[]Rule{all, {Topic: "a/b", Level: "high", Force: true}}, ""},
		{[]Rule{{Topic: "a/#", Client: "c", Level: "low"}, {User: "u", Level: "low"}, {When: "payload > 1", Level: "low"}, high("a/b")}, ""},
		{[]Rule{all, {Topic: "a/b", Client: "c", When: "payload > 1", Level: "high"}}, "rules[1].level"},
		{[]Rule{all, {Topic: "a/b", Level: "low", Latest: true}, {Topic: "a/c", State: true}, all}, "rules[3].level"},
		{[]Rule{{Topic: "a/#", Latest: true}, high("a/b")}, ""},
		{[]Rule{high("#"), {Client: "c", Level: "low"}}, "rules[1].level"},
		{[]Rule{{Topic: "a/#", WhenFull: "drop"}, {Topic: "a/b", WhenFull: "wait", Level: "high"}}, "rules[1].when_full"},
	} {
		var fields []string
		for _, warning := range withRules(t, test.rules...).Warnings() {
			fields = append(fields, warning.Field)
		}
		if got := strings.Join(fields, " "); got != test.want {
			t.Errorf("%+v warns of %q, want %q", test.rules, got, test.want)
		}
	}
}
