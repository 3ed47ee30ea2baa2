//go:build unix

package store

import (
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func mayWrite(path string, isFolder bool) error {
	mode := uint32(unix.R_OK | unix.W_OK)
	if isFolder {
		mode = unix.W_OK | unix.X_OK
	}
	return unix.Faccessat(unix.AT_FDCWD, path, mode, unix.AT_EACCESS)
}

// copyOwner keeps a file that root has rewritten usable by the broker.
func copyOwner(from fs.FileInfo, to string) error {
	if stat, ok := from.Sys().(*syscall.Stat_t); ok {
		if err := os.Chown(to, int(stat.Uid), int(stat.Gid)); err != nil && int(stat.Uid) != os.Geteuid() && os.Geteuid() == 0 {
			return err
		}
	}
	_ = os.Chmod(to, from.Mode().Perm()) // FAT has no modes
	return nil
}
