package auth

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/priomq/priomq/internal/settings/textfile"
)

// CheckUser refuses a name that would not read back the same from a password file.
func CheckUser(user string) error {
	var problem string
	switch {
	case user == "":
		problem = "it is empty"
	case len(user) > math.MaxUint16:
		problem = "MQTT allows at most 65,535 bytes"
	case !utf8.ValidString(user):
		problem = "it is not UTF-8"
	case strings.ContainsFunc(user, unicode.IsControl) || strings.Contains(user, "\ufeff"):
		problem = "it holds a control character"
	case strings.Contains(user, ":"):
		problem = "a colon ends the name in the file"
	case user[0] == '#':
		problem = "# starts a comment in the file"
	case user != strings.TrimSpace(user):
		problem = "it starts or ends with a space"
	default:
		return nil
	}
	return fmt.Errorf("%.60q cannot be a user name: %s", user, problem)
}

// CreatePasswords writes a password file with one user, over any password file that exists.
// The user has passed CheckUser, and the hash comes from a Hasher.
func CreatePasswords(path, user, hash string) error {
	return textfile.Replace(path, func() (string, error) {
		if _, err := readToEdit(path, user); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		return entry(user, hash), nil
	})
}

// SetPassword is CreatePasswords, but keeps the file's other lines.
func SetPassword(path, user, hash string) error {
	return textfile.Replace(path, func() (string, error) {
		text, err := readToEdit(path, user)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		before, after, _ := cutUser(text, user)
		return before + entry(user, hash) + after, nil
	})
}

// RemoveUser takes a user out of a password file.
func RemoveUser(path, user string) error {
	return textfile.Replace(path, func() (string, error) {
		text, err := readToEdit(path, user)
		if err != nil {
			return "", err
		}
		before, after, found := cutUser(text, user)
		if !found {
			return "", fmt.Errorf("%s: there is no user %.60q", path, user)
		}
		return before + after, nil
	})
}

var (
	// entryShape matches a line with a hash, even a damaged one, or with a plain password
	// that is yet to be hashed. It does not match YAML, JSON or an ACL.
	entryShape = regexp.MustCompile(`^[^:]+:\s*\$[0-9a-z]|^[^\s:{\["<][^\s:]*:[^\s:][^:]*$`)
	// shadowShape matches the end of a line of /etc/shadow.
	shadowShape = regexp.MustCompile(`(:\d*){7}$`)
)

// readToEdit refuses a file that is not a password file. The user's own line may be in any state.
func readToEdit(path, user string) (string, error) {
	text, err := textfile.Read(path, largestFile)
	if err != nil {
		return "", err
	}
	return text, eachLine(path, text, func(line string) error {
		name, _, found := strings.Cut(line, ":")
		if own := found && strings.TrimSpace(name) == user; (own || entryShape.MatchString(line)) && !shadowShape.MatchString(line) {
			return nil
		}
		return errors.New("this is not a password file, as the line is not USER:HASH; nothing has changed, so name another file, or mend the line")
	})
}

func entry(user, hash string) string { return user + ":" + hash + "\n" }

// cutUser returns the lines before and after the user's first, without any that repeat the user.
func cutUser(text, user string) (before, after string, found bool) {
	var head, tail strings.Builder
	kept := &head
	for line := range strings.Lines(text) {
		if name, _, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == user {
			kept, found = &tail, true
		} else {
			kept.WriteString(strings.TrimSuffix(line, "\n") + "\n")
		}
	}
	return head.String(), tail.String(), found
}
