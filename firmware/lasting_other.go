//go:build !linux

package firmware

func memoryUnder(string, int) string { return "" }

func isReadOnly(string) bool { return false }
