//go:build !linux

package transport

// parking is not made on these systems, so each connection waits on a goroutine.
type parking struct{}

type parkingPlace struct{}

func newParking() *parking { return nil }

func (*parking) close() {}

func (*parking) park(*Conn) bool { return false }

func (*parking) bar(*Conn) {}
