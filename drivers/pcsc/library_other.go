//go:build !linux

package pcsc

import "errors"

func loadLibrary() (library, error) {
	return nil, errors.New("the PC/SC driver runs on Linux only")
}
