package upkeep

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/store"
)

// Source is where a backup comes from.
type Source struct {
	Store store.Options
	// Admin returns a client of the admin server, for when the data folder gives no backup.
	Admin func() (admin.Client, error)
	// Remote leaves the data folder alone.
	Remote bool
}

// Stream writes a backup, unchecked.
func (s Source) Stream(ctx context.Context, w io.Writer) error {
	var local error
	if !s.Remote {
		counted := &progress{ctx: ctx, to: w}
		switch local = store.Copy(s.Store, counted); {
		case errors.Is(local, store.ErrInUse):
			client, err := admin.DialBackups(ctx, s.Store.Path())
			if err == nil {
				return client.Backup(ctx, w)
			}
			local = fmt.Errorf("a running priomq is using the store in %s: %w; stop it", s.Store.Folder, err)
		case counted.began || !errors.Is(local, os.ErrPermission):
			return local
		}
	}
	client, err := s.Admin()
	if err == nil && client.Token == "" && local != nil {
		return fmt.Errorf("%w, or give the admin token with --token-file", local)
	}
	if err == nil {
		err = client.Backup(ctx, w)
	}
	if err != nil && local != nil {
		return fmt.Errorf("%w; through the admin server: %w", local, err)
	}
	return err
}

// progress lets a signal end a copy.
type progress struct {
	ctx   context.Context
	to    io.Writer
	began bool
}

func (p *progress) Write(b []byte) (int, error) {
	if p.began = true; p.ctx.Err() != nil {
		return 0, p.ctx.Err()
	}
	return p.to.Write(b)
}

// Backup writes a backup to a file, which it replaces only with a whole and sound one.
func Backup(ctx context.Context, from Source, path string, out io.Writer) error {
	if info, err := os.Stat(path); err == nil {
		if live, err := os.Stat(from.Store.Path()); err == nil && os.SameFile(info, live) {
			return fmt.Errorf("%s is the store itself; name another file", path)
		}
		if info.IsDir() {
			return fmt.Errorf("%s is a folder; name a file in it", path)
		}
		if !info.Mode().IsRegular() {
			return streamTo(ctx, from, path)
		}
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return err
		}
	}
	draft, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".part-")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(draft.Name())
	if err = from.Stream(ctx, draft); err == nil {
		err = draft.Sync()
	}
	if err = errors.Join(err, draft.Close()); err != nil {
		return err
	}
	report, err := store.CheckFile(draft.Name(), from.Store)
	if err != nil {
		return fmt.Errorf("cannot check the copy: %w", err)
	}
	if list(out, report); report.Count > 0 {
		path += ".damaged"
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	if folder, err := os.Open(filepath.Dir(path)); err == nil { // makes the name durable, where the system can
		_ = folder.Sync()
		_ = folder.Close()
	}
	if report.Count > 0 {
		return fmt.Errorf(`the store is damaged, so its copy is in %s; stop the broker and run "priomq store repair"`, path)
	}
	fmt.Fprintf(out, "%s is a sound copy: %s\n", path, contents(report))
	return nil
}

// streamTo writes to a pipe or a device.
func streamTo(ctx context.Context, from Source, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0) //nolint:gosec // The operator names the file.
	if err != nil {
		return err
	}
	return errors.Join(from.Stream(ctx, file), file.Close())
}
