// Package netlabtest makes labs for tests.
package netlabtest

import (
	"errors"
	"io"
	"os"
	"testing"

	"github.com/priomq/priomq/internal/lab/netlab"
)

// New returns a lab that is closed when the test ends. Where none can be made
// the test is skipped, or fails if CI=true, so that a pipeline cannot skip it unnoticed.
func New(t testing.TB, config netlab.Config) *netlab.Lab {
	t.Helper()
	lab, err := netlab.New(config)
	return forTest(t, lab, err)
}

// NewFabric is like New, for a network of switches.
func NewFabric(t testing.TB, config netlab.FabricConfig) *netlab.Fabric {
	t.Helper()
	fabric, err := netlab.NewFabric(config)
	return forTest(t, fabric, err)
}

// NewStar is like New, for hosts around a router.
func NewStar(t testing.TB, hosts int) *netlab.Star {
	t.Helper()
	star, err := netlab.NewStar(hosts)
	return forTest(t, star, err)
}

func forTest[T io.Closer](t testing.TB, lab T, err error) T {
	t.Helper()
	if errors.Is(err, netlab.ErrUnavailable) && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := lab.Close(); err != nil {
			t.Error(err)
		}
	})
	return lab
}
