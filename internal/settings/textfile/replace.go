package textfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const (
	lockPatience = 10 * time.Second
	lockRetry    = 10 * time.Millisecond
	mostLinks    = 40
)

// Replace gives a file the text that compose returns, in one step and with mode
// 0600. It creates a missing file, keeps the owner and follows symbolic links.
// Calls on one file take turns, so compose may read it first.
//
// A file that cannot be replaced, such as one that a container mounts alone, is
// rewritten in place. compose may then be called twice.
func Replace(path string, compose func() (string, error)) error {
	err := replace(path, compose)
	if irreplaceable(err) {
		if _, missing := os.Stat(path); missing == nil {
			return rewrite(path, compose)
		}
	}
	return err
}

func replace(path string, compose func() (string, error)) error {
	target, err := followLinks(path)
	if err != nil {
		return cannotWrite(path, err)
	}
	draft, err := lock(target + ".lock")
	if err != nil {
		return cannotWrite(path, err)
	}
	text, err := compose()
	if err == nil {
		err = cannotWrite(path, commit(draft, text, target))
	}
	if err != nil {
		draft.Close()
		os.Remove(draft.Name())
	}
	return err
}

func cannotWrite(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: cannot write the file: %w", path, err)
}

// followLinks differs from filepath.EvalSymlinks in that the file need not exist.
func followLinks(path string) (string, error) {
	for range mostLinks {
		switch info, err := os.Lstat(path); {
		case errors.Is(err, fs.ErrNotExist):
			return path, nil
		case err != nil:
			return "", err
		case info.Mode().IsRegular():
			return path, nil
		case info.Mode()&fs.ModeSymlink == 0:
			return "", errors.New("it is a folder or a device; name a file")
		}
		next, err := os.Readlink(path)
		if err != nil {
			return "", err
		}
		if !filepath.IsAbs(next) {
			folder, _ := filepath.Split(path)
			next = folder + next // not Join, which would undo a ".." that follows a linked folder
		}
		path = next
	}
	return "", errors.New("its symbolic links form a loop")
}

// lock creates the draft, whose presence keeps other writers waiting.
func lock(name string) (*os.File, error) {
	for range lockPatience / lockRetry {
		draft, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if !errors.Is(err, fs.ErrExist) {
			return draft, err
		}
		time.Sleep(lockRetry)
	}
	return nil, fmt.Errorf("%s is in the way; remove it if nothing else is changing the file", name)
}

func commit(draft *os.File, text, target string) error {
	if old, err := os.Stat(target); err == nil {
		if err := copyOwner(draft, old); err != nil {
			return err
		}
	}
	_, err := draft.WriteString(text)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), target); err != nil {
		return err
	}
	if folder, err := os.Open(filepath.Dir(target)); err == nil {
		_ = folder.Sync() // Windows cannot, and the file is in place either way
		folder.Close()
	}
	return nil
}
