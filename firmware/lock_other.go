//go:build !unix

package firmware

// tryLock has nobody to keep out, since only Linux has an updater.
func (Folder) tryLock() (unlock func(), err error) { return func() {}, nil }
