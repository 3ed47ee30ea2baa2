//go:build linux || darwin || freebsd

package store

import (
	"syscall"
)

// available returns the bytes that a process without privileges may still write to a folder's disk.
func available(folder string) (int64, error) {
	var disk syscall.Statfs_t
	if err := syscall.Statfs(folder, &disk); err != nil {
		return 0, err
	}
	if disk.Blocks == 0 { // as on ramfs, and some FUSE file systems
		return unbounded, nil
	}
	return int64(min(max(float64(disk.Bavail), 0)*float64(disk.Bsize), unbounded)), nil
}
