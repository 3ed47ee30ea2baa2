package classify_test

import (
	"strings"
	"testing"

	"github.com/priomq/priomq/classify"
)

func TestWhen(t *testing.T) {
	list := func(count int) string { return "[" + strings.Repeat("1,", count) + "2]" }
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	for _, c := range []struct {
		when, payload string
		want          bool
	}{
		{"payload.smoke == true", `{"smoke": true}`, true},
		{"payload.smoke == true", `{"smoke": "true"}`, false},
		{"payload.smoke == true", `{"smoke": true`, false},
		{"payload.smoke == true", `{}`, false},
		{"payload.smoke == true", `[1]`, false},
		{"payload.smoke == true", ``, false},
		{"payload.smoke", `{"smoke": true}`, true},
		{"payload.smoke", `{"smoke": 1}`, false},
		{"payload.smoke != true", `smoke`, false},
		{"payload.a.b > 3", `{"a": {"b": 3.5}}`, true},
		{"payload.a.b > 3", `{"b": 4}`, false},
		{"(payload.a ?? 0) > 3 || payload.b == 1", `{"b": 1}`, true},
		{"payload > 80", "80.5\n", true},
		{"payload > 80", "+081", true},
		{"payload > 80", "Infinity", false},
		{"payload > 80", "hot", false},
		{"payload % 2 == 1 && payload in [1, 3] && payload in 1..5", "3.0", true},
		{`payload == "shut"`, "shut\n", true},
		{`payload == "shut"`, `"shut"`, true},
		{`payload == 1 && text == "1"`, "1", true},
		{`lower(text) matches "^fire"`, "FIRE!", true},
		{`payload != "ok"`, "\xff\xfe", false},
		{`topic == "t" && client == "c" && user == "u"`, "", true},
		{`any(payload.rooms, any(.sensors, # > 50))`, `{"rooms": [{"sensors": [1]}, {"sensors": [60]}]}`, true},
		{`any(payload, # == 2)`, list(30_000), true},
		{`any(payload, # == 2)`, list(33_000), false},
		{`count(payload, # in payload) > 0`, list(100), true},
		{`count(payload, # in payload) > 0`, list(10_000), false},
		{`len(1..payload) > 0`, "100", true},
		{`len(1..payload) > 0`, "1000000000", false},
		{`len(payload) == 1`, nested(32), true},
		{`len(payload) == 1`, nested(33), false},
		{`len(payload) == 1`, `["\"` + nested(40) + `"]`, true},
	} {
		classifier := mustNew(t, classify.Config{Rules: []classify.Rule{{Topic: "t", When: c.when, Level: "high"}}})
		verdict := classifier.Classify(classify.Message{Topic: "t", Client: "c", User: "u", Payload: []byte(c.payload)})
		if got := verdict.Level == high; got != c.want {
			t.Errorf("%s on %.50q is %v, want %v", c.when, c.payload, got, c.want)
		}
	}
}

func TestMistakesInWhenAreLocated(t *testing.T) {
	for when, want := range map[string]string{
		"payload.smoke = true":         "at column 15",
		"smoke == true":                "unknown name smoke; use payload",
		"payload > 1 &&\n  nope":       "at line 2, column 3",
		"payload.t - 90":               "is not a condition",
		"1 + 2":                        "is not a condition",
		`repeat(text, payload) == ""`:  "repeat cannot be used",
		`"a" matches payload`:          "at column 13",
		`payload.startsWith("a")`:      "no methods",
		`any(payload, # > limit)`:      "unknown name limit",
		strings.Repeat("1+", 600) + "": "nodes",
	} {
		_, err := classify.New(classify.Config{Levels: levels, Rules: []classify.Rule{{When: when, Level: "high"}}})
		if err == nil || !strings.HasPrefix(err.Error(), "rules[0].when: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %q", when, err, want)
		}
	}
}

func TestOnlyMatchingTopicsAreDecoded(t *testing.T) {
	classifier := mustNew(t, classify.Config{Rules: []classify.Rule{{Topic: "zigbee/#", When: "payload.smoke", Level: "high"}}})
	other := classify.Message{Topic: "other", Payload: []byte(`{"smoke": true}`)}
	if allocations := testing.AllocsPerRun(10, func() { classifier.Classify(other) }); allocations != 0 {
		t.Errorf("another topic costs %v allocations", allocations)
	}
}

func TestStateHoldsWhereWhenDoesNot(t *testing.T) {
	classifier := mustNew(t, classify.Config{Rules: []classify.Rule{{Topic: "valve", When: `payload == "shut"`, Level: "high", State: true}}})
	open := classifier.Classify(classify.Message{Topic: "valve", Payload: []byte("open")})
	if other := classifier.Classify(classify.Message{Topic: "other"}); !open.State || open.Level != low || other.State {
		t.Errorf("the valve gets %+v, and another topic %+v", open, other)
	}
}
