package store

import "golang.org/x/sys/windows"

// available returns the bytes that this user may still write to a folder's disk.
func available(folder string) (int64, error) {
	name, err := windows.UTF16PtrFromString(folder)
	if err != nil {
		return 0, err
	}
	var bytes uint64
	err = windows.GetDiskFreeSpaceEx(name, &bytes, nil, nil)
	return int64(min(bytes, unbounded)), err
}
