package firmware

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Disk is one flat folder. Nothing in it outlasts a power cut before it is synced:
// a file's content by [File.Sync], and the names by Sync.
type Disk interface {
	Open(name string) (io.ReadCloser, error)
	// Create makes an empty file, in place of any other.
	Create(name string, mode fs.FileMode) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	Sync() error
}

// File is a file that is being written.
type File interface {
	io.WriteCloser
	Sync() error
}

// Folder is a [Disk] in the file system.
type Folder string

func (f Folder) path(name string) string { return filepath.Join(string(f), name) }

// Open takes only a regular file inside the folder, since root also reads what the agent wrote.
func (f Folder) Open(name string) (io.ReadCloser, error) {
	root, err := os.OpenRoot(string(f))
	if err != nil {
		return nil, err
	}
	defer root.Close()
	file, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		file.Close()
		return nil, fmt.Errorf("%s is not a regular file", f.path(name))
	}
	return file, nil
}

// Create implements [Disk]. The mode holds whatever the umask is.
func (f Folder) Create(name string, mode fs.FileMode) (File, error) {
	_ = f.Remove(name) // if this fails, so does what follows
	file, err := os.OpenFile(f.path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return nil, err
	}
	if err := file.Chmod(mode); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// Rename implements [Disk].
func (f Folder) Rename(from, to string) error { return os.Rename(f.path(from), f.path(to)) }

// Remove implements [Disk].
func (f Folder) Remove(name string) error { return os.RemoveAll(f.path(name)) }

// Sync implements [Disk].
func (f Folder) Sync() error {
	folder, err := os.Open(string(f))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// write makes a whole, synced file or none.
func write(disk Disk, name string, mode fs.FileMode, fill func(io.Writer) error) error {
	file, err := disk.Create(name, mode)
	if err != nil {
		return explainFull(err)
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	closeErr := file.Close()
	if err = cmp.Or(err, closeErr); err != nil {
		_ = disk.Remove(name) // the next attempt replaces it otherwise
	}
	return explainFull(err)
}

func explainFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("the disk is full: %w", err)
	}
	return err
}

func moveIntoPlace(disk Disk, from, to string) error {
	if err := disk.Rename(from, to); err != nil {
		return explainFull(err)
	}
	return disk.Sync()
}

// replace changes a small file in one step.
func replace(disk Disk, name string, content []byte) error {
	err := write(disk, name+".new", 0o644, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
	if err != nil {
		return err
	}
	return moveIntoPlace(disk, name+".new", name)
}

// readSmall returns one byte too many of a file that is too large.
func readSmall(disk Disk, name string) ([]byte, error) {
	file, err := disk.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, MaxReleaseSize+1))
}
