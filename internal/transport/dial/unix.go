package dial

import (
	"cmp"
	"errors"
	"net/url"
	"path/filepath"
	"strings"
)

// IsUnix tells whether a URL names a Unix socket.
func IsUnix(u *url.URL) bool { return u.Scheme == "unix" }

// SocketPath returns the file of unix:///absolute/path or unix:relative/path.
func SocketPath(u *url.URL) (string, error) {
	relative, err := url.PathUnescape(u.Opaque)
	path := cmp.Or(relative, u.Path)
	if err != nil || path == "" || strings.Contains(path, "\x00") || u.Host != "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return "", errors.New("not a Unix socket's URL; write it like unix:///run/priomq/mqtt.sock, or unix:mqtt.sock for a relative path")
	}
	if path[0] == '@' { // Go would take it for an abstract socket, which has no permissions
		path = "./" + path
	}
	return path, nil
}

// SocketURL is the reverse of SocketPath.
func SocketURL(path string) string {
	escaped := (&url.URL{Path: filepath.ToSlash(path)}).EscapedPath()
	if strings.HasPrefix(escaped, "/") {
		return "unix://" + escaped
	}
	return "unix:" + escaped
}

// place names a broker in an error.
func place(u *url.URL) string {
	if IsUnix(u) {
		return u.String()
	}
	return u.Scheme + "://" + u.Host
}
