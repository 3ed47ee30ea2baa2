//go:build !unix

package store

import (
	"errors"
	"io/fs"
	"os"
)

// mayWrite has to try, as the system answers no such question.
func mayWrite(path string, isFolder bool) error {
	if !isFolder {
		file, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		return file.Close()
	}
	file, err := os.CreateTemp(path, "probe-")
	if err != nil {
		return err
	}
	return errors.Join(file.Close(), os.Remove(file.Name()))
}

func copyOwner(fs.FileInfo, string) error { return nil }
