// Package password finds the passwords of key files: in files that the user names, or by asking at the terminal.
// No flag takes one, since others can read a command line.
package password

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/term"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/certs/encrypted"
	"apdugate/scenario/text"
)

const maxTries = 3

// known spares a second question, and a second read of a password file that is a pipe.
var known = struct {
	sync.Mutex
	byKeyFile, byPasswordFile map[string]string
}{byKeyFile: map[string]string{}, byPasswordFile: map[string]string{}}

// Reader returns one that tries the empty password, and then those in files. If none is named, it asks.
// setting is what the user names such a file with.
func Reader(setting string, files ...string) certs.Reader {
	files = slices.DeleteFunc(slices.Clone(files), func(path string) bool { return path == "" })
	reader := certs.Default()
	reader.Unlock = func(locked certs.Locked) (certs.Contents, error) {
		known.Lock()
		defer known.Unlock()
		contents, err := encrypted.Open(locked, known.byKeyFile[locked.Path])
		switch {
		case !errors.Is(err, encrypted.ErrPassword):
			return contents, err
		case len(files) > 0:
			return openWithFiles(locked, setting, files)
		}
		return openByAsking(locked, setting)
	}
	return reader
}

func open(locked certs.Locked, password string) (certs.Contents, error) {
	contents, err := encrypted.Open(locked, password)
	if err == nil {
		known.byKeyFile[locked.Path] = password
	}
	return contents, err
}

func openWithFiles(locked certs.Locked, setting string, files []string) (certs.Contents, error) {
	for _, path := range files {
		password, err := readOnce(path)
		if err != nil {
			return certs.Contents{}, fmt.Errorf("%s: %w", setting, err)
		}
		contents, err := open(locked, password)
		if !errors.Is(err, encrypted.ErrPassword) {
			return contents, err
		}
	}
	return certs.Contents{}, cli.Hint(encrypted.ErrPassword, "it is the first line of the file that %s names", setting)
}

func readOnce(path string) (string, error) {
	if password, ok := known.byPasswordFile[path]; ok {
		return password, nil
	}
	password, err := config.MQTT{PasswordFile: path}.ReadPassword()
	if err == nil {
		known.byPasswordFile[path] = password
	}
	return password, err
}

func openByAsking(locked certs.Locked, setting string) (certs.Contents, error) {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0) // standard input may carry a script
	if err != nil {
		err = fmt.Errorf("this is %s that needs a password, and there is no terminal to ask at", locked.Form)
		return certs.Contents{}, cli.Hint(err, "put it into a file, and name that with %s", setting)
	}
	defer terminal.Close()
	// Raw, so that Ctrl-C arrives as a key and the echo is always put back.
	cooked, err := term.MakeRaw(int(terminal.Fd()))
	if err != nil {
		return certs.Contents{}, err
	}
	defer term.Restore(int(terminal.Fd()), cooked) //nolint:errcheck // the terminal may be gone
	editor := term.NewTerminal(terminal, "")
	if width, height, err := term.GetSize(int(terminal.Fd())); err == nil && width > 0 {
		_ = editor.SetSize(width, height) // it only redraws
	}
	prompt := fmt.Sprintf("Password for %s: ", text.Printable(locked.Path))
	for range maxTries {
		password, err := editor.ReadPassword(prompt)
		if err != nil {
			fmt.Fprint(terminal, "\r\n")
			return certs.Contents{}, errors.New("no password was given")
		}
		contents, err := open(locked, password)
		if !errors.Is(err, encrypted.ErrPassword) {
			return contents, err
		}
		prompt = "That is wrong. Password: "
	}
	return certs.Contents{}, encrypted.ErrPassword
}
