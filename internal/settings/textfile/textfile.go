// Package textfile reads the files that people edit, whichever editor saved them,
// and replaces them safely.
package textfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/priomq/priomq/internal/settings/units"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Read returns the text of a UTF-8 or UTF-16 file of at most limit bytes, as
// UTF-8 with "\n" line ends and no byte-order mark. Its errors name the file.
func Read(path string, limit int64) (string, error) {
	text, err := ReadUnchecked(path, limit)
	if err != nil {
		return "", err
	}
	// A legacy code page cannot be told from another, so it is not guessed.
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("%s:%d: this line is not UTF-8 or UTF-16 text; save the file as UTF-8", path, number)
		}
	}
	return text, nil
}

// ReadUnchecked is Read, but keeps bytes that are not text, for a format whose comments may hold any.
func ReadUnchecked(path string, limit int64) (string, error) {
	data, err := readAtMost(path, limit+1)
	if err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return "", fmt.Errorf("%s: cannot read the file: %w", path, err)
	}
	if int64(len(data)) > limit {
		return "", fmt.Errorf("%s: the file is larger than the limit of %s; check that it is the right one", path, units.FormatSize(limit))
	}
	if order, ok := utf16Order(data); ok {
		if data, err = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(data); err != nil {
			return "", fmt.Errorf("%s: %w; save the file as UTF-8", path, err)
		}
	}
	text := lineEnds.Replace(strings.TrimLeft(string(data), "\ufeff"))
	text = strings.ReplaceAll(text, "\n\ufeff", "\n") // where two files were joined
	return text, nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit))
}

// utf16Order recognises UTF-16 by its byte-order mark, or else by the zero
// byte in a first character that is ASCII.
func utf16Order(data []byte) (order unicode.Endianness, ok bool) {
	switch {
	case len(data) < 2:
		return order, false
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return unicode.LittleEndian, true
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return unicode.BigEndian, true
	}
	return order, false
}
