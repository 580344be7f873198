//go:build !linux

package pn532sim

import "errors"

// ServeTerminal needs Linux.
func (*Chip) ServeTerminal() (path string, stop func(), err error) {
	return "", nil, errors.New("a simulated PN532 on a pseudo-terminal needs Linux")
}
