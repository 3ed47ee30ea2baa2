package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/store/boltfile"
)

// keptPrefix starts the name of a file that a repair has replaced.
const (
	keptPrefix = fileName + keptMark
	keptMark   = ".damaged-"
	keptTime   = "20060102T150405.000Z"
)

// ErrInUse is the answer where a broker has the store.
var ErrInUse = errors.New("a running priomq is using it; stop that first")

// Check lists what is damaged in a store that no broker is using. It changes nothing.
func Check(options Options) (*Report, error) {
	return exclusively(options, func(path string) (*Report, error) { return CheckFile(path, options) })
}

// Repair replaces a damaged store with one that has all its sound records, and keeps the old file beside it.
func Repair(options Options) (*Report, error) {
	return exclusively(options, func(path string) (*Report, error) {
		if report, err := CheckFile(path, options); err != nil || report.Count == 0 {
			return report, err
		}
		return rewrite(path, options, true, func() {})
	})
}

// Compact replaces a sound store with one that has no free pages.
func Compact(options Options) (*Report, error) {
	return exclusively(options, func(path string) (*Report, error) {
		report, err := CheckFile(path, options)
		if err == nil && report.Count > 0 {
			err = fmt.Errorf(`%s is damaged; run "priomq store repair", which also compacts it`, fileName)
		}
		if err != nil {
			return nil, err
		}
		return rewrite(path, options, false, func() {})
	})
}

// Copy writes the file of a store that no broker is using.
func Copy(options Options, w io.Writer) error {
	_, err := exclusively(options, func(path string) (*Report, error) {
		snapshot, err := boltfile.NewSnapshot(path, 0)
		if err != nil {
			return nil, explain(err)
		}
		defer snapshot.Close()
		_, err = snapshot.WriteTo(w)
		return nil, err
	})
	return err
}

// Path returns the store's file.
func (o Options) Path() string { return filepath.Join(o.Folder, fileName) }

// exclusively works on a store's file while no broker can start on it.
func exclusively(options Options, work func(path string) (*Report, error)) (report *Report, err error) {
	if _, err = os.Stat(options.Path()); errors.Is(err, os.ErrNotExist) {
		err = ErrNoStore
	}
	var unlock func()
	if err == nil {
		unlock, err = lockFolder(options.Folder)
	}
	if err == nil {
		defer unlock()
		if err = probeFileLock(options.Path()); err == nil {
			report, err = work(options.Path())
		}
	}
	switch {
	case err == nil:
		return report, nil
	case errors.Is(err, errInUse):
		err = ErrInUse
	case errors.Is(err, os.ErrPermission):
		err = fmt.Errorf("%w; run this as the broker's user", err)
	}
	return nil, fmt.Errorf("the store in %s: %w", options.Folder, err)
}

// probeFileLock asks for bbolt's lock, for where a folder cannot be locked.
func probeFileLock(path string) error {
	err := guard(func() error {
		db, err := bbolt.Open(path, 0o600, boltOptions(true))
		if err != nil {
			return err
		}
		return db.Close()
	})
	if err != nil && errors.Is(explain(err), errInUse) {
		return errInUse
	}
	return nil
}

// CheckFile lists what is damaged in a store's file or a backup, to which nothing may be writing.
func CheckFile(path string, options Options) (*Report, error) {
	s := newSalvager(nil)
	if err := s.run(path); err != nil {
		return nil, err
	}
	if s.report.Count == 0 {
		if err := opens(path, options); IsDamage(err) {
			s.report.add("%v", errors.Unwrap(err))
		} else if err != nil {
			return nil, err
		}
	}
	return s.report, nil
}

// opens tells whether a broker would start with a file.
func opens(path string, options Options) error {
	_, err := (&Store{options: options}).inspect(path)
	return err
}

// rewrite builds a new file under another name, so that a failure or a crash leaves the old one in place.
// Release is called once the new file is whole.
func rewrite(path string, options Options, keepOld bool, release func()) (*Report, error) {
	draft := path + ".new"
	report, err := writeSound(path, draft, options)
	if err == nil {
		release()
		err = replace(path, draft, report, keepOld)
	}
	if err != nil {
		_ = os.Remove(draft)
		return nil, fmt.Errorf("cannot write a new file, which needs room for all the data, so the old one stays: %w", err)
	}
	return report, nil
}

func replace(path, draft string, report *Report, keepOld bool) error {
	old, err := os.Stat(path)
	if err != nil {
		return err
	}
	fresh, err := os.Stat(draft)
	if err != nil {
		return err
	}
	report.Before, report.After = old.Size(), fresh.Size()
	if err := copyOwner(old, draft); err != nil {
		return err
	}
	if keepOld {
		report.Kept = filepath.Join(filepath.Dir(path), keptPrefix+time.Now().UTC().Format(keptTime))
		if err := keep(path, report.Kept); err != nil {
			return err
		}
		syncFolder(filepath.Dir(path))
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	syncFolder(filepath.Dir(path))
	return nil
}

// keep gives a file a second name. Renaming it would leave a moment with no store, and a crash then an empty broker.
func keep(path, name string) error {
	if os.Link(path, name) == nil {
		return nil
	}
	from, err := os.Open(path) //nolint:gosec // The operator names the folder.
	if err != nil {
		return err
	}
	defer func() { _ = from.Close() }()
	to, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // Likewise.
	if err != nil {
		return err
	}
	_, err = io.Copy(to, from)
	if err = errors.Join(err, to.Sync(), to.Close()); err != nil {
		_ = os.Remove(name)
	}
	return err
}
