// Package upkeep does the work of "priomq store": it checks, repairs, compacts and copies a store.
package upkeep

import (
	"errors"
	"fmt"
	"io"

	"github.com/priomq/priomq/internal/store"
)

// Check prints what is damaged, and fails if anything is.
func Check(options store.Options, out io.Writer) error {
	report, err := store.Check(options)
	if errors.Is(err, store.ErrInUse) {
		return fmt.Errorf(`%w, or run "priomq store backup", which checks its copy`, err)
	}
	if err != nil {
		return err
	}
	if list(out, report); report.Count > 0 {
		return fmt.Errorf(`%s is damaged; "priomq store repair" saves what is sound`, options.Path())
	}
	fmt.Fprintf(out, "%s is sound: %s\n", options.Path(), contents(report))
	return nil
}

// Repair saves what is sound, and prints what is not.
func Repair(options store.Options, out io.Writer) error {
	report, err := store.Repair(options)
	if err != nil {
		return err
	}
	if list(out, report); report.Kept == "" {
		fmt.Fprintf(out, "%s is sound, and was left as it is: %s\n", options.Path(), contents(report))
		return nil
	}
	fmt.Fprintf(out, "%s is repaired: %s\nthe old file is %s\n", options.Path(), contents(report), report.Kept)
	return nil
}

// Compact gives the store's free room back to the disk.
func Compact(options store.Options, out io.Writer) error {
	report, err := store.Compact(options)
	if err == nil {
		fmt.Fprintf(out, "%s went from %d to %d bytes: %s\n", options.Path(), report.Before, report.After, contents(report))
	}
	return err
}

func list(out io.Writer, report *store.Report) {
	if report.TornHeader {
		fmt.Fprintln(out, "one header page is torn, as a power cut can leave it; the other is used")
	}
	for _, finding := range report.Findings {
		fmt.Fprintln(out, finding)
	}
	if more := report.Count - len(report.Findings); more > 0 {
		fmt.Fprintf(out, "and %d more\n", more)
	}
}

func contents(report *store.Report) string {
	return fmt.Sprintf("sessions %d, queued messages %d, retained messages %d", report.Sessions, report.Messages, report.Retained)
}
