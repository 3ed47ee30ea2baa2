package strictyaml

import (
	"fmt"
	"strings"
)

// Source remembers the line of each key, for mistakes that show only after
// decoding. A nil Source stands for settings that came from no file.
type Source struct {
	file  string
	lines map[string]int
}

// Errorf returns an error about the key at path, such as "listeners[0].url".
// For a key that the file leaves out, it gives the line of the nearest parent.
func (s *Source) Errorf(path, format string, args ...any) error {
	return s.errorAt(s.line(path), path, fmt.Errorf(format, args...))
}

// File returns the name of the file, or "".
func (s *Source) File() string {
	if s == nil {
		return ""
	}
	return s.file
}

// Has tells whether the file has the key at a path, even with an empty value.
func (s *Source) Has(path string) bool { return s != nil && s.lines[path] > 0 }

func (s *Source) line(path string) int {
	if s == nil {
		return 0
	}
	for {
		if line, ok := s.lines[path]; ok {
			return line
		}
		parent := strings.LastIndexAny(path, ".[")
		if parent < 0 {
			return 0
		}
		path = path[:parent]
	}
}

func (s *Source) errorAt(line int, path string, err error) error {
	if path != "" {
		err = fmt.Errorf("%s: %w", path, err)
	}
	switch {
	case s == nil:
		return err
	case line == 0:
		return fmt.Errorf("%s: %w", s.file, err)
	}
	return fmt.Errorf("%s:%d: %w", s.file, line, err)
}

func keyPath(parent, key string) string {
	if parent == "" {
		return key
	}
	return parent + "." + key
}

func indexPath(parent string, i int) string {
	return fmt.Sprintf("%s[%d]", parent, i)
}
