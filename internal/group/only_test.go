package group

import "testing"

func TestOnlyTellsConditionsFromAnApplicationsText(t *testing.T) {
	example(t, func(r *rig) {
		w := r.member("w", "cpu=0.5").worker
		for value, want := range map[string]string{
			"cpu<0.8": "met", " cpu = .5 ": "met", "queue=0": "met", "cpu>0.5": "unmet", "gpu<1": "unmet",
			"cpu<": "malformed", "cpu<<1": "malformed", "cpu!=1": "malformed", "cpu==1": "malformed", "cpu>high": "malformed",
			"": "text", "admins": "text", "role=admin": "text", "<b>": "text", "a b<c": "text", "hello!": "text",
		} {
			got := "unmet"
			switch only := OnlyOf(job("m", low, "only="+value)); {
			case only == nil:
				got = "text"
			case only.Admits(w):
				got = "met"
			case only.Malformed():
				got = "malformed"
			}
			if got != want {
				t.Errorf("%q is %s, want %s", value, got, want)
			}
		}
	})
}

func BenchmarkOnlyOfAMessageWithoutIt(b *testing.B) {
	m := job("m", low, "priority=high")
	for b.Loop() {
		OnlyOf(m)
	}
}
