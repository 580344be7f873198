//go:build !unix

package pn532

func (consoles) isGivenToLogin(string) bool { return false }
