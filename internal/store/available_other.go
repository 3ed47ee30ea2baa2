//go:build !linux && !darwin && !freebsd && !windows

package store

func available(string) (int64, error) { return unbounded, nil }
