package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// CheckWritable tells, with the fix, why this process could not keep a store in a folder,
// which need not exist yet. It changes nothing.
func CheckWritable(folder string) error {
	folder, err := filepath.Abs(folder)
	if err != nil {
		return err
	}
	obstacle := folder
	info, err := os.Stat(obstacle)
	for err != nil && filepath.Dir(obstacle) != obstacle {
		obstacle = filepath.Dir(obstacle)
		info, err = os.Stat(obstacle)
	}
	if err == nil && !info.IsDir() {
		return fmt.Errorf("the data folder %s cannot be written: %s is a file; storage.path must name a folder", folder, obstacle)
	}
	if err = mayWrite(obstacle, true); err == nil {
		obstacle = filepath.Join(folder, fileName)
		if err = mayWrite(obstacle, false); err == nil || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
	}
	fix := fmt.Sprintf("create it with mkdir -p, and give it to the broker's user (now user %d) with chown %[1]d", os.Geteuid())
	switch _, missing := os.Stat(folder); {
	case errors.Is(err, syscall.EROFS):
		fix = "mount it for writing (under systemd, list it in ReadWritePaths)"
	case missing == nil:
		fix = fmt.Sprintf("give it to the broker's user (now user %d) with chown -R %[1]d, and chmod -R u+rwX", os.Geteuid())
	}
	return fmt.Errorf("the data folder %s cannot be written: %s: %w; %s, or set storage.path to another folder or to none", folder, obstacle, err, fix)
}
