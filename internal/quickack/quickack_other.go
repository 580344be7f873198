//go:build !linux

package quickack

func acknowledgeNow(uintptr) {}
