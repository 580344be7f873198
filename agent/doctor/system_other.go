//go:build !linux

package doctor

import "errors"

func diskSpace(string) (free uint64, readOnly bool, err error) {
	return 0, false, errors.ErrUnsupported
}

func clockIsSynchronised() bool { return false }
