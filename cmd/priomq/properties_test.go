package main

import (
	"slices"
	"testing"
)

func TestWordsSurviveBeingJoined(t *testing.T) {
	words := []string{"plain", "", "two words", `"`, `"quoted"`, "'c'", "`raw`", `back\\slash`, "\xff \n", ""}
	if got := splitWords(joinWords(words)); !slices.Equal(got, words) {
		t.Errorf("got %q, want %q", got, words)
	}
}
