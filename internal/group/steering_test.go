package group

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/wire"

	"github.com/priomq/priomq/internal/mqtt/condition"
)

func block(pairs ...string) (b []byte) {
	for pair := range slices.Chunk(pairs, 2) {
		b = wire.AppendUserProperty(b, pair[0], pair[1])
	}
	return b
}

func TestParseReadsWhatWasWritten(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want, gap := drawSteering(t), one(t, "gap", "", " ")
		pairs := []string{"camera", "7"}
		add := func(key, value string) {
			if value != "" {
				pairs = append(pairs, key, gap+value+gap)
			}
		}
		add("anycast", [...]string{"", "min:" + gap + want.number, "max:" + want.number, "random"}[want.mode])
		add("tier", want.Tier)
		add("reserve", want.reserve)
		add("release", want.release)
		for _, c := range want.where {
			add("where", fmt.Sprint(c.Number, gap, c.Operator, gap, c.Bound))
		}
		if got, err := parseSteering(block(pairs...)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%q gave %+v and %v, want %+v", pairs, got, err, want)
		}
	})
}

func TestParseGivesAUsableResultOrAShortReason(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.OneOf(rapid.StringN(0, 300, -1), rapid.StringMatching(`(min:|max:)?[a-c ]{0,2}[<>=!]{0,2}(-?[0-9.e]{0,4}|NaN|Inf)`))
		s, err := parseSteering(block(one(t, "key", "anycast", "where", "tier", "reserve", "release"), text.Draw(t, "value")))
		if err != nil {
			if reason := err.Error(); len(reason) > 1000 || !utf8.ValidString(reason) || strings.Contains(reason, "\x00") {
				t.Fatalf("%q cannot be a Reason String", reason)
			}
		} else if reflect.DeepEqual(s, Steering{}) || s.binds() && s.Key() == "" && !condition.ValidName(s.number) {
			t.Fatalf("accepted as %+v", s)
		}
	})
}

func TestParseNamesTheMistake(t *testing.T) {
	for want, cases := range map[string][][]string{
		"write min:NAME": {{"anycast", ""}, {"anycast", "min"}, {"anycast", "max:"}, {"anycast", "least:cpu"}, {"anycast", "random:cpu"}, {"anycast", "min:a b"}},
		"as in cpu<0.8": {
			{"where", ""}, {"where", "cpu"}, {"where", "<1"}, {"where", "cpu<"}, {"where", "cpu==1"}, {"where", "cpu!=1"}, {"where", "cpu=<1"},
			{"where", "cpu<NaN"}, {"where", "cpu<Inf"}, {"where", "cpu<1e999"}, {"where", "cpu<0,8"}, {"where", "0<cpu<1"},
		},
		"16 conditions":  {slices.Repeat([]string{"where", "a<1"}, 17)},
		"given twice":    {{"anycast", "random", "anycast", "min:cpu"}, {"tier", "a", "tier", "b"}},
		"1 to 256 bytes": {{"tier", " "}, {"reserve", ""}, {"release", strings.Repeat("k", 257)}},
		"different keys": {{"reserve", "a", "release", "b"}},
	} {
		for _, pairs := range cases {
			if _, err := parseSteering(block(pairs...)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%.40q gave %v, want %q", pairs, err, want)
			}
		}
	}
}
