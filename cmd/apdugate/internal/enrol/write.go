package enrol

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"strconv"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

func publicFile(path string, content []byte) cli.File {
	return cli.File{Path: path, Mode: 0o644, Content: content}
}

// secretFile is one that only root and the service can read.
func secretFile(path string, content []byte) cli.File {
	file := cli.File{Path: path, Mode: 0o600, Content: content}
	group, err := user.LookupGroup(systemd.ServiceUser)
	if err == nil && os.Geteuid() == 0 {
		file.Mode = 0o640
		file.Group, _ = strconv.Atoi(group.Gid) // they are numbers on Unix
	}
	return file
}

// write leaves out what is there already, and replaces no content without consent. It returns the paths written.
func (e *Enrolment) write(ctx context.Context, files []cli.File) ([]string, error) {
	var toCreate, toReplace []cli.File
	var conflicts []string
	written := []string{} // a list in JSON, even if empty
	for _, file := range files {
		old, err := text.ReadFile(file.Path)
		isSame := bytes.Equal(old, file.Content)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			toCreate = append(toCreate, file)
		case err != nil:
			return nil, err
		case isSame && !isExposedSecret(file):
			continue
		case isSame || config.IsBlank(old):
			toReplace = append(toReplace, file)
		default:
			toReplace = append(toReplace, file)
			conflicts = append(conflicts, file.Path)
		}
		written = append(written, file.Path)
	}
	if err := e.confirmReplacing(ctx, conflicts); err != nil {
		return nil, err
	}
	if err := cli.CreateFiles(toCreate...); err != nil {
		return nil, err
	}
	for _, file := range toReplace {
		if err := cli.ReplaceFile(file); err != nil {
			return nil, err
		}
	}
	return written, nil
}

func isExposedSecret(file cli.File) bool {
	const readableByAll = 0o004
	info, err := os.Lstat(file.Path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&^file.Mode&readableByAll != 0
}

func (e *Enrolment) confirmReplacing(ctx context.Context, paths []string) error {
	if len(paths) == 0 || e.Force {
		return nil
	}
	list := strings.Join(paths, ", ")
	if e.Console != nil {
		fmt.Fprintln(e.Messages, cli.Wrap(text.Printable("This would replace "+list+"."), 0))
		answer, err := e.Console.Ask(ctx, "Go on? [y/N] ")
		if err != nil {
			return err
		}
		if strings.HasPrefix(strings.ToLower(answer), "y") {
			return nil
		}
	}
	return cli.Hint(fmt.Errorf("nothing was written, since that would replace %s", list), "--force allows it")
}
