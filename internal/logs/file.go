package logs

import (
	"os"
	"sync"
	"syscall"
)

// File is a log file that can be rotated. It is safe for concurrent use.
type File struct {
	path string

	mu     sync.Mutex
	file   *os.File
	closed bool
}

// OpenFile opens a file for appending, and creates it if it is missing.
func OpenFile(path string) (*File, error) {
	file, err := openForAppending(path)
	if err != nil {
		return nil, err
	}
	return &File{path: path, file: file}, nil
}

// openForAppending does not wait for a named pipe to get a reader.
func openForAppending(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640) //nolint:gosec // A group may read logs.
}

func (f *File) Write(line []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return os.Stderr.Write(line)
	}
	return f.file.Write(line)
}

// Reopen moves on to the file that now has the path. After an error the old one stays in use.
func (f *File) Reopen() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil
	}
	file, err := openForAppending(f.path)
	if err != nil {
		return err
	}
	_ = f.file.Close()
	f.file = file
	return nil
}

// Close sends any later lines to standard error.
func (f *File) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = true
	_ = f.file.Close()
}
