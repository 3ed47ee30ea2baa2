package transport

import (
	"io/fs"
	"syscall"
)

// presetSocketMode gives the file that bind will make no more than these
// permissions, so that nobody can connect before they are set.
func presetSocketMode(fd uintptr, mode fs.FileMode) { _ = syscall.Fchmod(int(fd), uint32(mode)) }
