//go:build !linux

package pins

import "errors"

var errNotLinux = errors.New("GPIO pins work only on Linux")

type kernel struct{}

func (kernel) chips() ([]chip, error)         { return nil, errNotLinux }
func (kernel) claim(place, use) (line, error) { return nil, errNotLinux }
