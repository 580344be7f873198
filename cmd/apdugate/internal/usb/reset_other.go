//go:build !linux

package usb

import "errors"

// Reset needs Linux.
func Reset(string) error { return errors.ErrUnsupported }
