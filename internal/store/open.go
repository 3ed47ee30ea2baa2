package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var errInUse = errors.New("another priomq is using it; stop that one, or choose another storage.path")

// Open reads what the folder holds. It creates nothing, and changes nothing if it
// returns an error, unless it has repaired the file.
func Open(options Options) (*Store, *Contents, error) {
	options.MaxSize = mappable(options.MaxSize, strconv.IntSize)
	s := &Store{
		options: options, levels: newLevelTable(nil, options.Levels, options.DefaultLevel),
		unsaved: map[string]change{}, running: finishedCommit(nil), unlock: func() {},
		work: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan error, 1), created: make(chan struct{}),
	}
	contents, err := s.load()
	if err != nil {
		s.unlock()
		if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
			if explained := CheckWritable(options.Folder); explained != nil {
				return nil, nil, explained
			}
		}
		return nil, nil, fmt.Errorf("the store in %s: %w", options.Folder, err)
	}
	s.levelsUnsaved = true
	s.pending, s.flush = s.newBatch(0), time.NewTimer(unbounded)
	s.measureDisk()
	if s.hasChores() { // they must not wait for another change
		s.pending.commit.hurry()
	}
	go s.run()
	return s, contents, nil
}

func (s *Store) path() string { return s.options.Path() }

func (s *Store) load() (*Contents, error) {
	contents := new(Contents)
	// The name is locked until the folder can be.
	unlockName, err := lockName(s.options.Folder)
	if err != nil {
		return nil, err
	}
	s.unlock = unlockName
	switch info, err := os.Stat(s.options.Folder); {
	case errors.Is(err, fs.ErrNotExist):
		return contents, nil
	case err != nil:
		return nil, err
	case !info.IsDir():
		return nil, errors.New("it is a file; storage.path must name a folder")
	}
	unlock, err := lockFolder(s.options.Folder)
	if err != nil {
		return nil, err
	}
	unlockName()
	s.unlock = unlock
	if _, err := os.Stat(s.path()); errors.Is(err, fs.ErrNotExist) {
		return contents, nil
	}
	// The whole file is checked read-only, before anything could write to it.
	contents, err = s.inspect(s.path())
	if s.options.Repair && IsDamage(err) {
		if err = s.repair(func() {}); err == nil {
			contents, err = s.inspect(s.path())
		}
	}
	if err != nil {
		return nil, err
	}
	if err := guard(s.attach); err != nil {
		return nil, explain(err)
	}
	_ = os.Remove(s.path() + ".new") // a killed repair or compaction leaves it, as large as the data
	close(s.created)
	return contents, nil
}

type newerFormat int

func (n newerFormat) Error() string {
	return fmt.Sprintf("it has format %d, and this priomq reads up to %d; run the newer priomq that wrote it, or if none did, the number is damaged: restore a backup", int(n), format)
}

func explain(err error) error {
	// What the system refuses (a permission, memory to map, a read-only disk) is no damage.
	errno, refused := errors.AsType[syscall.Errno](err)
	if _, newer := errors.AsType[newerFormat](err); newer || refused && errno != syscall.EIO {
		return err
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return errInUse
	}
	return damagedError{err}
}

func boltOptions(readOnly bool) *bbolt.Options {
	// The list of free pages is rebuilt at the start: after a drain it is long, and
	// would be written with every commit.
	return &bbolt.Options{ReadOnly: readOnly, Timeout: 100 * time.Millisecond, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType}
}

// inspect checks a file and reads its contents, forgetting what an earlier try has read.
func (s *Store) inspect(path string) (*Contents, error) {
	s.levels = newLevelTable(nil, s.options.Levels, s.options.DefaultLevel)
	s.lastSession, s.lastPayload, s.ended, s.misplaced = 0, 0, nil, nil
	contents := new(Contents)
	if err := guard(func() error { return s.readFile(path, contents) }); err != nil {
		return nil, explain(err)
	}
	return contents, nil
}

func (s *Store) readFile(path string, contents *Contents) error {
	if info, err := os.Stat(path); err == nil && info.Size() == 0 {
		return errors.New("it is empty")
	}
	db, err := bbolt.Open(path, 0o600, boltOptions(true))
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	tornHeader, err := checkPages(path)
	if err != nil {
		return err
	}
	if tornHeader {
		s.options.Log.Warn().Str("path", path).Msg("one of the store's two header pages is torn, as a power cut can leave it; going on from the other")
	}
	return db.View(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			return errors.New("it is not a priomq store")
		}
		switch version, err := strconv.Atoi(string(bucket.Get([]byte(formatKey)))); {
		case err != nil || version < 1:
			return errors.New("it names no format")
		case version > format:
			return newerFormat(version)
		}
		return s.scan(bucket, contents)
	})
}

// attach opens the file for writing.
func (s *Store) attach() error {
	db, err := bbolt.Open(s.path(), 0o600, boltOptions(false))
	if err != nil {
		return err
	}
	s.pageSize = db.Info().PageSize
	s.measure(db)
	s.db.Store(db)
	return nil
}

// need returns the open file, and creates it if there is none.
func (s *Store) need() (*bbolt.DB, error) {
	if s.db.Load() == nil {
		if err := s.create(); err != nil {
			return nil, err
		}
		if err := s.attach(); err != nil {
			return nil, errors.Join(err, os.Remove(s.path()))
		}
		close(s.created)
	}
	return s.db.Load(), nil
}

// create builds the file under another name, so that a crash leaves no half-made store.
func (s *Store) create() error {
	if err := s.claim(); err != nil {
		return err
	}
	draft := s.path() + ".new"
	_ = os.Remove(draft)
	err := writeEmpty(draft)
	if err == nil {
		err = os.Rename(draft, s.path())
	}
	if err != nil {
		_ = os.Remove(draft)
		return err
	}
	syncFolder(s.options.Folder)
	syncFolder(filepath.Dir(s.options.Folder))
	return nil
}

// claim makes and locks the folder, which may not have been there to lock at the start.
func (s *Store) claim() error {
	if err := os.MkdirAll(s.options.Folder, 0o700); err != nil {
		return err
	}
	// Before the lock too, which would keep that store's owner from starting again.
	if err := s.vacant(); err != nil {
		return err
	}
	s.unlock()
	s.unlock = func() {}
	unlock, err := lockFolder(s.options.Folder)
	if err != nil {
		return err
	}
	s.unlock = unlock
	return s.vacant()
}

func (s *Store) vacant() error {
	if _, err := os.Stat(s.path()); err == nil {
		return errors.New("another priomq has made a store there since this one started; choose another storage.path")
	}
	return nil
}

func writeEmpty(path string) error {
	db, err := bbolt.Open(path, 0o600, boltOptions(false))
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucket(bucketName)
		if err != nil {
			return err
		}
		return bucket.Put([]byte(formatKey), []byte(strconv.Itoa(format)))
	})
	return errors.Join(err, db.Close())
}

// syncFolder makes a new name durable, on the systems that can.
func syncFolder(path string) {
	if folder, err := os.Open(path); err == nil { //nolint:gosec // The operator names the folder.
		_ = folder.Sync()
		_ = folder.Close()
	}
}
