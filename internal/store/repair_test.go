package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	cmdline "flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store/boltfile"
)

var (
	systemPage   = os.Getpagesize()
	repairRounds = cmdline.Int("repair.rounds", 60, "how many damaged files to repair")
)

func numberedDelivery(order uint64, size int) message.Delivery {
	payload := fmt.Appendf(nil, "<%06d>%s", order, strings.Repeat(".", size))
	return message.Delivery{Message: &message.Message{Topic: "t", Level: 2, QoS: 1, Payload: payload}, QoS: 1}
}

// usedStore makes a closed store with branches, shared and large records, and free pages with old ones.
func usedStore(t *testing.T) Options {
	t.Helper()
	options := testOptions(t.TempDir())
	s, _ := open(t, options)
	sessions := []*Session{s.NewSession(), s.NewSession(), s.NewSession()}
	for order := uint64(1); order <= 120; order++ {
		s.Begin()
		d := numberedDelivery(order, []int{10, 300, 10, 900, 10, 10, 6000}[order%7])
		for i, session := range sessions {
			if order == 1 {
				session.Save(Header{ID: fmt.Sprint("client", i), Expiry: 60})
				session.Subscribe(Subscription{Filter: "t", QoS: 1})
			}
			if order%5 == 0 || order%3 == uint64(i) {
				add(t, session, order, d)
			}
		}
		s.Retain(&message.Message{Topic: fmt.Sprint("state/", order%20), Received: time.Unix(int64(order), 0), Payload: d.Payload})
		if commit := s.End(); order%20 == 0 {
			must(t, commit.Wait())
		}
	}
	for order := range uint64(30) {
		sessions[0].Remove(2, order, false)
	}
	must(t, s.Close())
	return options
}

// sealedRecords returns every record of a sound store that has a checksum.
func sealedRecords(t *testing.T, path string) map[string]string {
	t.Helper()
	all := map[string]string{}
	visitor := boltfile.Visitor{Record: func(key, value []byte, _ bool) { all[string(key)] = string(value) }}
	must(t, walk(path, visitor, func(*boltfile.Tree) error { return nil }))
	delete(all, formatKey)
	return all
}

// spoil changes bits, a sector or a page of a file's data.
func spoil(random *rand.Rand, data []byte) {
	for range 1 + random.IntN(2) {
		page := data[(2+random.IntN(len(data)/systemPage-2))*systemPage:][:systemPage]
		switch sector := page[random.IntN(systemPage/512)*512:][:512]; random.IntN(6) {
		case 0:
			clear(page)
		case 1:
			for i := range sector {
				sector[i] = byte(random.Uint32())
			}
		case 2:
			page[random.IntN(systemPage)] ^= 1 << random.IntN(8)
		case 3:
			page[random.IntN(16)] ^= 1 << random.IntN(8)
		default:
			page[random.IntN(160)] ^= 1 << random.IntN(8)
		}
	}
}

func TestRepairSavesWhatIsSoundAndListsTheRest(t *testing.T) {
	t.Parallel()
	sound := usedStore(t)
	var file bytes.Buffer
	must(t, Copy(sound, &file))
	want, repairs := sealedRecords(t, sound.Path()), 0
	for seed := range uint64(*repairRounds) {
		options, data := testOptions(t.TempDir()), bytes.Clone(file.Bytes())
		spoil(rand.New(rand.NewPCG(seed, 1)), data)
		must(t, os.WriteFile(options.Path(), data, 0o600))
		report, err := Repair(options)
		if errors.As(err, new(newerFormat)) { // the format's number has no checksum
			continue
		}
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		if report.Count > 0 {
			repairs++
			if kept, _ := os.ReadFile(report.Kept); !bytes.Equal(kept, data) {
				t.Fatalf("seed %d: the old file was not kept as it was", seed)
			}
		}
		got, list := sealedRecords(t, options.Path()), strings.Join(report.Findings, "\n")
		flaws := boltfile.Walk(bytes.NewReader(data), int64(len(data)), newSalvager(nil).visitor()).Flaws
		unnamed := strings.Count(list, "damaged: ") // whose key may be what was damaged
		for key, value := range want {
			name := report.describe([]byte(key))
			inRange := slices.ContainsFunc(flaws, func(f boltfile.Flaw) bool { return f.Covers([]byte(key)) })
			switch {
			case got[key] == value, got[key] != "" && strings.Contains(list, "may have ended: "+name):
			case key[0] == kindRefs && report.Count > 0: // counted anew
			case survived(file.Bytes(), data, key, value) && !dependent(key, value):
				t.Errorf("seed %d: %s was sound, and is lost:\n%s", seed, name, list)
			case !inRange && !strings.Contains(list+"\n", name+"\n") && (key[0] != kindPayload || report.Count == 0):
				if unnamed--; unnamed < 0 {
					t.Errorf("seed %d: %s is lost, and not listed:\n%s", seed, name, list)
				}
			}
		}
		for key := range got {
			if _, known := want[key]; !known && !strings.Contains(list, "recovered") {
				t.Errorf("seed %d: %s came back without a word:\n%s", seed, report.describe([]byte(key)), list)
			}
		}
		s, contents := open(t, options)
		depict(t, contents)
		must(t, s.Close())
		must(t, os.RemoveAll(options.Folder))
	}
	if repairs < *repairRounds/3 {
		t.Errorf("only %d files needed a repair", repairs)
	}
}

// survived tells whether the damage spared a record, and the element that leads to it, wherever the file has them.
func survived(before, after []byte, key, value string) bool {
	same := func(from, to int) bool { return bytes.Equal(before[from:to], after[from:to]) }
	needles := []string{key + value}
	if len(value) > systemPage {
		needles = []string{key, "v" + value}
	}
	for _, needle := range needles {
		for from := 0; ; {
			i := bytes.Index(before[from:], []byte(needle))
			if i < 0 {
				break
			}
			at := from + i
			from = at + 1
			page := at / systemPage * systemPage
			for page > 0 && binary.NativeEndian.Uint64(before[page:]) != uint64(page/systemPage) {
				page -= systemPage
			}
			if !same(at, at+len(needle)) || needle == key && !same(at, at+len(key)+16) {
				return false
			}
			for element := page + 16; element < at; element += 16 {
				if element+int(binary.NativeEndian.Uint32(before[element+4:])) == at && !same(element, element+16) {
					return false
				}
			}
		}
	}
	return true
}

// dependent tells whether a record goes or changes with the loss of another.
func dependent(key, value string) bool {
	r := unseal([]byte(key), []byte(value))
	return key[0] == kindPayload || isEntry([]byte(key)) && readEntryHead(&r).payload != 0
}

func edit(t *testing.T, path string, change func(data []byte)) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	change(data)
	file, err := os.OpenFile(path, os.O_WRONLY, 0) // in place, as it may be mapped
	must(t, err)
	_, err = file.Write(data)
	must(t, errors.Join(err, file.Close()))
}

// eachCopy calls change with every place of a text, as free pages hold old copies.
func eachCopy(text string, change func(data []byte, at int)) func([]byte) {
	return func(data []byte) {
		for at := range data {
			if bytes.HasPrefix(data[at:], []byte(text)) {
				change(data, at)
			}
		}
	}
}

func flipByte(data []byte, at int)  { data[at+1] ^= 0x40 }
func clearPage(data []byte, at int) { clear(data[at/systemPage*systemPage:][:systemPage]) }

func TestRepairNamesEachLoss(t *testing.T) {
	t.Parallel()
	options := usedStore(t)
	edit(t, options.Path(), eachCopy("<000031>", flipByte))
	edit(t, options.Path(), eachCopy("<000050>", flipByte))
	if _, err := Compact(options); err == nil || !strings.Contains(err.Error(), "store repair") {
		t.Errorf("compacting a damaged store gave %v", err)
	}
	checked, err := Check(options)
	must(t, err)
	report, err := Repair(options)
	must(t, err)
	shared := strings.TrimPrefix(report.Findings[0], "damaged: ")
	want := []string{"damaged: " + shared, `damaged: message 31 for client "client1"`}
	if !reflect.DeepEqual(checked.Findings, want) {
		t.Errorf("the check found %q", checked.Findings)
	}
	for i := range 3 {
		want = append(want, fmt.Sprintf(`lost with %s: message 50 for client "client%d"`, shared, i))
	}
	if !reflect.DeepEqual(report.Findings, want) {
		t.Errorf("the repair found %q", report.Findings)
	}
}

func TestStartRepairsOnRequestAndKeepsFewOldFiles(t *testing.T) {
	t.Parallel()
	options := usedStore(t)
	options.Repair = true
	for _, text := range []string{"<000031>", "<000032>", "<000037>", "<000043>"} {
		edit(t, options.Path(), eachCopy(text, flipByte))
		s, contents := open(t, options)
		if s.Damaged() != 1 || len(contents.Sessions) != 3 {
			t.Errorf("%d damaged, %d sessions", s.Damaged(), len(contents.Sessions))
		}
		must(t, s.Close())
		time.Sleep(time.Millisecond) // the names go by the time
	}
	if kept, _ := filepath.Glob(options.Path() + ".*"); len(kept) != keptFiles {
		t.Errorf("the folder has %q", kept)
	}
}

func TestHeaderPages(t *testing.T) {
	t.Parallel()
	for commits := range 2 { // so that each page is the older one once
		options := testOptions(t.TempDir())
		writeFixture(t, options.Folder)
		for range 1 + commits {
			s, _ := open(t, options)
			s.Lease(fixturePicture().Lease)
			must(t, s.Latest().Wait())
			must(t, s.Close())
		}
		edit(t, options.Path(), func(data []byte) {
			if binary.NativeEndian.Uint64(data[64:]) > binary.NativeEndian.Uint64(data[systemPage+64:]) {
				data = data[systemPage:]
			}
			copy(data, bytes.Repeat([]byte{0xff}, 512))
		})
		s, contents := open(t, options)
		expectPicture(t, depict(t, contents), fixturePicture())
		must(t, s.Close())

		edit(t, options.Path(), func(data []byte) { clear(data[:2*systemPage]) })
		options.Repair = true
		s, contents = open(t, options)
		sameMessage := func(a, b message.Stored) bool { return reflect.DeepEqual(a.Delivery, b.Delivery) }
		if got, want := depict(t, contents).Sessions["away"], fixturePicture().Sessions["away"]; got == nil || !slices.EqualFunc(got.Entries, want.Entries, sameMessage) {
			t.Errorf("with no header page, the repair saved %+v", got)
		}
		must(t, s.Close())
	}
}

func TestCompactKeepsAllAndShrinks(t *testing.T) {
	t.Parallel()
	for _, options := range []Options{usedStore(t), testOptions(copyOf(t, fixtureFolder(1)))} {
		want := sealedRecords(t, options.Path())
		report, err := Compact(options)
		must(t, err)
		if !reflect.DeepEqual(sealedRecords(t, options.Path()), want) || report.After >= report.Before {
			t.Errorf("the records have changed, or the file went from %d to %d bytes", report.Before, report.After)
		}
		s, _ := open(t, options)
		if _, err := Compact(options); !errors.Is(err, ErrInUse) {
			t.Errorf("compacting an open store gave %v", err)
		}
		must(t, s.Close())
	}
}
