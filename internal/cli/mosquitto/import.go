// Package mosquitto turns a mosquitto.conf into a priomq config. It follows
// Mosquitto 2.0 and 2.1, and where they differ, the one that admits fewer clients.
// It does no I/O of its own.
package mosquitto

import (
	"cmp"
	"fmt"
	"path/filepath"
)

// Machine is where Mosquitto runs.
type Machine interface {
	// Read returns a file's text, with "\n" line ends.
	Read(path string) (string, error)
	// List returns the names in a folder.
	List(path string) ([]string, error)
	Exists(path string) bool
	// Private reports whether some users may not read a file.
	Private(path string) bool
	// Absolute resolves a path from the working directory.
	Absolute(path string) string
	Hostname() string
}

// Result is the outcome of an import. Notes and Errors begin with the file that they concern.
type Result struct {
	// Config is YAML. It is empty if there are Errors.
	Config string
	// Notes tell what was left out, or differs.
	Notes  []string
	Errors []string
}

type importer struct {
	machine Machine
	path    string // of the main file
	lines   []*line
	errors  []string

	global, logins, defaultListener section
	listeners, bridges, plugins     []*section
	perListener                     bool
}

// Import converts the file at path, and those that it includes.
func Import(path string, machine Machine) Result {
	im := &importer{machine: machine, path: path}
	if im.read(path, nil); len(im.errors) > 0 {
		return Result{Errors: im.errors}
	}
	config := newMapping()
	im.convertPlugins()
	im.convertListeners(config)
	im.convertLimits(config.section("limits"))
	im.convertStorage(config.section("storage"))
	im.convertBridges(config)
	im.convertLog(config.section("log"))
	config.section("admin").explain("address", "none", "Mosquitto had no dashboard; 127.0.0.1:8080 turns it on")
	if len(im.errors) > 0 {
		return Result{Errors: im.errors}
	}
	notes := im.notes()
	text, err := config.document("Imported from "+machine.Absolute(path)+".", notes)
	if err != nil {
		return Result{Errors: []string{err.Error()}}
	}
	return Result{Config: text, Notes: notes}
}

// notes accounts for every line that the config does not reflect in full.
func (im *importer) notes() (notes []string) {
	if len(im.lines) == 0 {
		return []string{im.path + ": the file sets no option, so these are Mosquitto's defaults"}
	}
	for _, l := range im.lines {
		if !l.used {
			notes = append(notes, l.says("left out: "+cmp.Or(l.omission, l.why, "it has no effect here")))
		}
		for _, remark := range l.remarks {
			notes = append(notes, l.says(remark))
		}
	}
	return notes
}

func (im *importer) fail(l *line, format string, args ...any) {
	im.errors = append(im.errors, l.says(fmt.Sprintf(format, args...)))
}

// locate makes a path absolute. Mosquitto counts from its working directory, which
// may not be ours, so what exists only beside the main file is taken from there.
func (im *importer) locate(path string) string {
	here := im.machine.Absolute(path)
	if filepath.IsAbs(path) || im.machine.Exists(here) {
		return here
	}
	if beside := im.machine.Absolute(filepath.Join(filepath.Dir(im.path), path)); im.machine.Exists(beside) {
		return beside
	}
	return here
}

// setFile gives key the file that an option names, if the option is there.
func (im *importer) setFile(m mapping, key string, l *line) {
	if l != nil {
		m.set(key, im.locate(l.value), l)
	}
}
