// Package replace rewrites files that someone else reads or owns, such as a broker's.
package replace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

const readableByAll = 0o004

// File puts content in place in one step. A file that exists keeps its mode, its owner and the
// links to it, also under sudo. A new one can be read by all.
func File(path string, content []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case !old.Mode().IsRegular():
		return fmt.Errorf("%s is not a file", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-")
	if err != nil {
		return fmt.Errorf("%s cannot be written: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(file.Name())
	_, writeErr := file.Write(content)
	inheritErr := inherit(file, old)
	syncErr := file.Sync()
	closeErr := file.Close()
	if err := errors.Join(writeErr, inheritErr, syncErr, closeErr); err != nil {
		return fmt.Errorf("%s is left as it is: %w", path, err)
	}
	return os.Rename(file.Name(), path)
}

func inherit(file *os.File, old fs.FileInfo) error {
	if old == nil {
		return file.Chmod(0o644)
	}
	if err := inheritOwner(file, old); err != nil && old.Mode()&readableByAll == 0 {
		return fmt.Errorf("its owner could not read it afterwards: %w", err)
	}
	return file.Chmod(old.Mode().Perm())
}
