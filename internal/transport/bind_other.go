//go:build !linux

package transport

import "io/fs"

// presetSocketMode does nothing: on these systems a socket has no mode until it is bound.
func presetSocketMode(uintptr, fs.FileMode) {}
