package store

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// A store with Options.Halted follows a log, which has every change on disk before it does.
// So no commit is urgent, and the file must never hold a state that the log did not pass through.

var errReplicaDamaged = errors.New("its store is damaged; move the folder away, and this node catches up from the others")

func (s *Store) followsLog() bool { return s.options.Halted != nil }

// Annotate records the owner's own bytes about the store.
func (s *Store) Annotate(annotation []byte) { s.note(annotationKey, annotation) }

// Annotate records the owner's own bytes about the session. They are kept only if it is saved too.
func (s *Session) Annotate(annotation []byte) {
	s.store.note(string(partKey(s.number, partAnnotation)), annotation)
}

func isAnnotation(key []byte) bool {
	return key[0] == kindSession && len(key) == sessionPrefixSize+1 && key[sessionPrefixSize] == partAnnotation
}

func readAnnotation(r *reader) []byte { return bytes.Clone(r.rest) }

// EntrySize returns the bytes that a session is charged for a message.
func EntrySize(m *message.Message) int64 { return entrySize(m) }

// Export writes a copy of the file, with every change so far.
func (s *Store) Export(to io.Writer) error {
	if err := s.Latest().Wait(); err != nil {
		return err
	}
	backup, err := s.Backup()
	if err != nil {
		return err
	}
	defer backup.Close()
	_, err = backup.WriteTo(to)
	return err
}

// Import makes such a copy the store in a folder, which must not be open. A crash leaves the old one or the new.
func Import(folder string, from io.Reader) error {
	path := Options{Folder: folder}.Path()
	draft, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(draft, from)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	syncFolder(folder)
	return nil
}

// SetAside renames the folder of a damaged store that follows a log, and returns its new name.
// With prune, only the newest few such folders stay.
func SetAside(folder string, prune bool) (kept string, err error) {
	kept = folder + keptMark + time.Now().UTC().Format(keptTime)
	if err := os.Rename(folder, kept); err != nil {
		return "", err
	}
	if syncFolder(filepath.Dir(folder)); prune {
		removeOldKept(filepath.Dir(folder), filepath.Base(folder)+keptMark)
	}
	return kept, nil
}
