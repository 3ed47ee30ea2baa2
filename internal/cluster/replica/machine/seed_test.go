package machine

import "flag"

// The property tests draw the same cases on every run. -rapid.seed=0 draws new ones.
func init() { _ = flag.Set("rapid.seed", "1") }
