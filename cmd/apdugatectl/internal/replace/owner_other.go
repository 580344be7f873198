//go:build !unix

package replace

import (
	"io/fs"
	"os"
)

func inheritOwner(*os.File, fs.FileInfo) error { return nil }
