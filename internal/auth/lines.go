package auth

import (
	"fmt"
	"strings"

	"github.com/priomq/priomq/internal/settings/textfile"
)

const largestFile = 256 << 20

// readLines gives parse each line of a file that is not blank or a comment,
// trimmed, and adds the file and the line's number to its error.
func readLines(path string, parse func(line string) error) error {
	text, err := textfile.Read(path, largestFile)
	if err != nil {
		return err
	}
	return eachLine(path, text, parse)
}

// eachLine is readLines for a file that has been read.
func eachLine(path, text string, parse func(line string) error) error {
	number := 0
	for line := range strings.Lines(text) {
		number++
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		if err := parse(line); err != nil {
			return fmt.Errorf("%s:%d: %w", path, number, err)
		}
	}
	return nil
}
