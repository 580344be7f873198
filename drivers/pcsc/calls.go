package pcsc

import "os"

// callFolder holds a file for each reader that we are connected to, named as in a hangFolder. Its size
// is 1 during a command or reset and 0 between them, which is far quicker to change than its existence.
type callFolder hangFolder

// callMark is that file. The zero value marks nothing.
type callMark struct{ file *os.File }

func (f callFolder) open(reader string) callMark {
	if f == "" {
		return callMark{}
	}
	file, _ := os.OpenFile(hangFolder(f).fileOf(reader), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	return callMark{file}
}

func (f callFolder) isBusy(reader string) bool {
	if f == "" {
		return false
	}
	info, err := os.Lstat(hangFolder(f).fileOf(reader))
	return err == nil && info.Size() > 0
}

func (f callFolder) forget(reader string) { hangFolder(f).forget(reader) }

// The methods of a nil file only return an error.
func (m callMark) begin() { _ = m.file.Truncate(1) }
func (m callMark) end()   { _ = m.file.Truncate(0) }

func (m callMark) remove() {
	if m.file != nil {
		_ = os.Remove(m.file.Name())
		m.file.Close()
	}
}
