//go:build unix

package replace_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"apdugate/cmd/apdugatectl/internal/replace"
)

func TestFileKeepsModeOwnerAndLinks(t *testing.T) {
	folder := t.TempDir()
	path, link := filepath.Join(folder, "acl"), filepath.Join(folder, "link")
	group := os.Getgid()
	if os.Getuid() == 0 {
		group = 4711
	}
	err := errors.Join(replace.File(path, []byte("old")), os.Chown(path, -1, group), os.Symlink(path, link))
	if err = errors.Join(err, syscall.Chmod(path, 0o640), replace.File(link, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	var stat syscall.Stat_t
	content, err := os.ReadFile(path)
	if err = errors.Join(err, syscall.Stat(path, &stat)); err != nil {
		t.Fatal(err)
	}
	if string(content) != "new" || stat.Mode&0o777 != 0o640 || int(stat.Gid) != group {
		t.Errorf("it holds %q, with mode %o and group %d", content, stat.Mode, stat.Gid)
	}
	if entries, _ := os.ReadDir(folder); len(entries) != 2 {
		t.Errorf("the folder holds %v", entries)
	}
	if replace.File(folder, nil) == nil {
		t.Error("a folder was replaced")
	}
}
