package spool

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
)

// The file is a stored format: see docs/development.md. Its version is in its
// name too, so that a gateway that is rolled back leaves a later one alone.
//
// Each line is a CRC-32 in hex, a space and a record. The first record is the
// header, with the number of events dropped before. Each other one is an event.
const (
	fileName     = "events-1.spool"
	headerFormat = "apdugate event spool 1, dropped %d"
	// maxFileSize is far above twice the capacity.
	maxFileSize = 8 << 20
)

// file belongs to one goroutine at a time.
type file struct {
	path   string
	exists bool
	// While sound is set, the file ends in a whole line, and holds the entries from first to last.
	sound       bool
	first, last uint64
	records     int
}

func appendLine(lines, record []byte) []byte {
	return fmt.Appendf(lines, "%08x %s\n", crc32.ChecksumIEEE(record), record)
}

// read counts each damaged line as a dropped event.
func (f *file) read() (events [][]byte, dropped int, err error) {
	opened, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 0, nil
	} else if err != nil {
		return nil, 0, err
	}
	defer opened.Close()
	f.exists = true
	content, err := io.ReadAll(io.LimitReader(opened, maxFileSize))
	for line := range bytes.Lines(content) {
		_, record, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(" "))
		var earlier uint32
		if !bytes.Equal(appendLine(nil, record), line) {
			dropped++
		} else if _, notHeader := fmt.Sscanf(string(record), headerFormat, &earlier); notHeader != nil {
			events = append(events, bytes.Clone(record))
		}
		dropped += int(min(earlier, math.MaxInt32/2))
	}
	return events, dropped, err
}

// write appends what is new. It starts the file anew once that is twice the capacity, or
// holds delivered events and there are more to add, so that reading it counts no drop twice.
func (f *file) write(entries []entry, dropped int, closing bool) (err error) {
	byNumber := func(e entry, number uint64) int { return cmp.Compare(e.number, number) }
	known, _ := slices.BinarySearchFunc(entries, f.last+1, byNumber)
	fresh := entries[known:]
	appendable := f.sound && len(entries) > 0 && entries[0].number == f.first
	switch {
	case f.sound && len(fresh) == 0 && (appendable || !closing):
		return nil
	case appendable && f.records+len(fresh) <= 2*Capacity && fresh[0].number == f.last+1:
		err = writeLines(f.path, os.O_APPEND, nil, fresh)
		f.records += len(fresh)
	default:
		err = f.replace(entries, dropped)
		f.records = len(entries)
		f.exists = true
	}
	f.sound = err == nil
	if len(entries) > 0 {
		f.first = entries[0].number
		f.last = entries[len(entries)-1].number
	}
	return err
}

func (f *file) replace(entries []entry, dropped int) error {
	folder := filepath.Dir(f.path)
	temporary := f.path + ".new"
	err := os.MkdirAll(folder, 0o700)
	if err == nil {
		header := appendLine(nil, fmt.Appendf(nil, headerFormat, dropped))
		err = writeLines(temporary, os.O_CREATE|os.O_TRUNC, header, entries)
	}
	if err == nil {
		err = os.Rename(temporary, f.path)
	}
	if err != nil {
		os.Remove(temporary)
		return err
	}
	if opened, err := os.Open(folder); err == nil {
		_ = opened.Sync() // not every system can
		opened.Close()
	}
	return nil
}

func writeLines(path string, flags int, lines []byte, entries []entry) error {
	for _, e := range entries {
		lines = appendLine(lines, e.event)
	}
	opened, err := os.OpenFile(path, os.O_WRONLY|flags, 0o600)
	if err != nil {
		return err
	}
	_, err = opened.Write(lines)
	return errors.Join(err, opened.Sync(), opened.Close())
}

func (f *file) remove() error {
	if !f.exists {
		return nil
	}
	if err := os.Remove(f.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	*f = file{path: f.path}
	return nil
}
