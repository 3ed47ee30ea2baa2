//go:build !unix

package textfile

import (
	"errors"
	"os"
)

func irreplaceable(error) bool { return false }

func lockInPlace(*os.File) error { return errors.ErrUnsupported }
