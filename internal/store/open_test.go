package store

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"
)

// TestDamageNeverGoesUnnoticed flips a bit at a time: in every byte of each page's
// header and first element, and in some of the rest.
func TestDamageNeverGoesUnnoticed(t *testing.T) {
	t.Parallel()
	const pageSize = 4096 // the fixture's
	folder := copyOf(t, fixtureFolder(1))
	path := filepath.Join(folder, fileName)
	s, _ := open(t, testOptions(folder)) // which removes the ended session, so that no later Open writes
	must(t, s.Close())
	sound, err := os.ReadFile(path)
	must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	noticed := 0
	for at, original := range sound {
		if at%pageSize >= 32 && at%251 != 0 {
			continue
		}
		_, err := file.WriteAt([]byte{original ^ 1<<(at/pageSize%3)}, int64(at))
		must(t, err)
		if s, contents, err := Open(testOptions(folder)); err == nil {
			expectPicture(t, depict(t, contents), fixturePicture())
			must(t, s.Close())
		} else if noticed++; !strings.Contains(err.Error(), "is damaged") && !strings.Contains(err.Error(), "it has format") {
			t.Fatalf("byte %d: %v", at, err)
		}
		_, err = file.WriteAt([]byte{original}, int64(at))
		must(t, err)
	}
	if after, _ := os.ReadFile(path); noticed == 0 || !bytes.Equal(after, sound) {
		t.Errorf("%d flips were noticed; the file is unchanged: %t", noticed, bytes.Equal(after, sound))
	}
}

func TestOpenExplainsWhatItRefuses(t *testing.T) {
	t.Parallel()
	edit := func(change func(*bbolt.Tx) error) func(string) error {
		return func(path string) error {
			db, err := bbolt.Open(path, 0o600, boltOptions(false))
			if err != nil {
				return err
			}
			defer db.Close()
			return db.Update(change)
		}
	}
	put := func(key string, value []byte) func(string) error {
		return edit(func(tx *bbolt.Tx) error { return tx.Bucket(bucketName).Put([]byte(key), value) })
	}
	for want, spoil := range map[string]func(path string) error{
		"it is empty":                 func(path string) error { return os.Truncate(path, 0) },
		"its end is missing":          func(path string) error { return os.Truncate(path, 3*4096) },
		"restore it from a backup":    func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte("text"), 5000), 0o600) },
		"it is not a priomq store":    edit(func(tx *bbolt.Tx) error { return tx.DeleteBucket(bucketName) }),
		"it names no format":          put(formatKey, []byte("0")),
		"it has format 99":            put(formatKey, []byte("99")),
		"the number is damaged":       put(formatKey, []byte("6")),
		"does not match its checksum": put(leaseKey, []byte("altered")),
		"a record cannot be read":     put("x", seal([]byte("x"), nil)),
	} {
		t.Run(want, func(t *testing.T) {
			folder := copyOf(t, fixtureFolder(1))
			path := filepath.Join(folder, fileName)
			must(t, spoil(path))
			before, _ := os.ReadFile(path)
			if _, _, err := Open(testOptions(folder)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), folder) {
				t.Errorf("got %v, want the folder and %q", err, want)
			}
			if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
				t.Error("the file has changed")
			}
		})
	}
}

func TestStartRemovesTheDraftOfAKilledRewrite(t *testing.T) {
	t.Parallel()
	options := testOptions(copyOf(t, fixtureFolder(2)))
	draft := options.Path() + ".new"
	must(t, os.WriteFile(draft, []byte("half of a store"), 0o600))
	s, _ := open(t, options)
	must(t, s.Close())
	if _, err := os.Stat(draft); !os.IsNotExist(err) {
		t.Errorf("the draft is still there: %v", err)
	}
}

func TestFirstToWriteOwnsANewFolder(t *testing.T) {
	t.Parallel()
	options := testOptions(filepath.Join(t.TempDir(), "new"))
	first, _ := open(t, options)
	first.unlock() // as on a system that cannot lock a name
	second, _ := open(t, options)
	second.unlock()
	save := func(s *Store, id string) error {
		s.Begin()
		s.NewSession().Save(Header{ID: id})
		return s.End().Wait()
	}
	must(t, save(first, "first"))
	must(t, first.Close())
	if err := save(second, "second"); err == nil || !strings.Contains(err.Error(), "another priomq") {
		t.Errorf("the second store's commit gave %v", err)
	}
	first, contents := open(t, options)
	if len(contents.Sessions) != 1 || contents.Sessions[0].ID != "first" {
		t.Errorf("the store holds %+v", contents.Sessions)
	}
	if second.Close() == nil {
		t.Error("the second store closed as if all were saved")
	}
	must(t, first.Close())
}
