//go:build !linux

package socket

func addressOf(path string) (address string, release func(), err error) { return path, func() {}, nil }
