//go:build !unix

package openssltest

import "os/exec"

func detach(*exec.Cmd) {}
