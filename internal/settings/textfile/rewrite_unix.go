//go:build unix

package textfile

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"
)

// irreplaceable tells whether an error means that no other file can take a file's place:
// it is a mount point, or its folder or its owner is beyond this user's rights.
func irreplaceable(err error) bool {
	return errors.Is(err, syscall.EBUSY) || errors.Is(err, syscall.EROFS) || errors.Is(err, fs.ErrPermission)
}

// lockInPlace keeps other writers waiting until the file is closed, also those
// in another container, which see another folder.
func lockInPlace(file *os.File) error {
	for range lockPatience / lockRetry {
		if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil // a file system with no locks is still written
		}
		time.Sleep(lockRetry)
	}
	return errors.New("another program has locked it; try again later")
}
