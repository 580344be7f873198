package doctor

import "golang.org/x/sys/unix"

func diskSpace(path string) (free uint64, readOnly bool, err error) {
	var disk unix.Statfs_t
	err = unix.Statfs(path, &disk)
	return disk.Bavail * uint64(disk.Bsize), disk.Flags&unix.ST_RDONLY != 0, err
}

// clockIsSynchronised asks the kernel, which every NTP client tells.
func clockIsSynchronised() bool {
	const unsynchronised = 16_000_000 // µs of possible error, as timedatectl has it
	var clock unix.Timex
	_, err := unix.Adjtimex(&clock)
	return err == nil && clock.Maxerror < unsynchronised
}
