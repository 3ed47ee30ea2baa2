//go:build unix

package textfile

import (
	"os"
	"strings"
	"sync"
	"testing"
)

func TestRewritersTakeTurns(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("f", []byte("a longer text"), 0o600), rewrite("f", writeNew))
	var writers sync.WaitGroup
	for range 8 {
		writers.Go(func() {
			if err := rewrite("f", func() (string, error) {
				text, err := Read("f", 100)
				return "x" + text, err
			}); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	expectText(t, "f", strings.Repeat("x", 8)+"new")
}
