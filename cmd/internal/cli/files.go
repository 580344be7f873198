package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// File is one to write. Its mode holds whatever the umask is.
type File struct {
	Path    string
	Mode    fs.FileMode
	Content []byte
	// Group, if not zero, is the number of the group to give it to.
	Group int
}

func (f File) fill(file *os.File) error {
	_, err := file.Write(f.Content)
	if err == nil && f.Group != 0 {
		err = file.Chown(-1, f.Group)
	}
	modeErr := file.Chmod(f.Mode)
	syncErr := file.Sync()
	closeErr := file.Close()
	err = errors.Join(err, modeErr, syncErr, closeErr)
	if err != nil {
		os.Remove(file.Name())
	}
	return err
}

func (f File) create() error {
	file, err := os.OpenFile(f.Path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and is left as it is", f.Path)
	}
	if err != nil {
		return err
	}
	return f.fill(file)
}

// CreateFiles writes all of the files or none, and overwrites nothing.
func CreateFiles(files ...File) error {
	for i, f := range files {
		if err := f.create(); err != nil {
			for _, made := range files[:i] {
				os.Remove(made.Path)
			}
			return err
		}
	}
	return nil
}

// ReplaceFile puts a file in place in one step.
func ReplaceFile(f File) error {
	file, err := os.CreateTemp(filepath.Dir(f.Path), fmt.Sprintf(".%.50s-", filepath.Base(f.Path)))
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := f.fill(file); err != nil {
		return err
	}
	return os.Rename(file.Name(), f.Path)
}
