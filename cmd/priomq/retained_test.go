package main

import "testing"

func TestTreeStartsAtATopicHoweverItIsWritten(t *testing.T) {
	for start, want := range map[string]string{"plant": "plant/", "plant/": "plant/", "plant/#": "plant/", "plant//": "plant//", "#": "", "/#": "/", "": "/"} {
		if got, err := treePrefix(start); got != want || err != nil {
			t.Errorf("%q gives %q and %v, want %q", start, got, err, want)
		}
	}
}
