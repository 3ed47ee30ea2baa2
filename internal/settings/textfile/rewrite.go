package textfile

import (
	"errors"
	"fmt"
	"os"
)

// rewrite changes an existing file in place, which keeps its owner and its mode.
func rewrite(path string, compose func() (string, error)) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w; run this as the file's owner, or as root", err)
	}
	if err != nil {
		return cannotWrite(path, err)
	}
	defer file.Close()
	if err := lockInPlace(file); err != nil {
		return cannotWrite(path, err)
	}
	text, err := compose()
	if err != nil {
		return err
	}
	return cannotWrite(path, overwrite(file, []byte(text)))
}

// overwrite grows the file before it touches the old text, so that a full disk leaves that whole.
func overwrite(file *os.File, text []byte) error {
	old, err := file.Stat()
	if err != nil {
		return err
	}
	overlap := min(old.Size(), int64(len(text)))
	if _, err := file.WriteAt(text[overlap:], overlap); err != nil {
		return errors.Join(err, file.Truncate(old.Size()))
	}
	if _, err := file.WriteAt(text[:overlap], 0); err != nil {
		return err
	}
	return errors.Join(file.Truncate(int64(len(text))), file.Sync())
}
