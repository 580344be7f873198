package trust

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"apdugate/scenario/text"
)

const (
	revocationFileName    = "revocations-1.json"
	revocationFileVersion = 1

	// spareFileName takes the revocations, in the same format, while the first file cannot be read.
	spareFileName = "revocations-1.spare.json"
)

type revocationFile struct {
	Version int `json:"version"`
	// CRC32 is of Content without white space. A changed digit would else free a certificate unnoticed.
	CRC32   uint32          `json:"crc32"`
	Content json.RawMessage `json:"content"`
}

var errDamaged = errors.New("it is damaged")

// readRevocations returns an empty list if there is no file.
func readRevocations(path string) (revocationList, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR):
		return revocationList{}, nil
	case err != nil:
		return revocationList{}, err
	case !info.Mode().IsRegular():
		return revocationList{}, errors.New("it is not a regular file")
	}
	data, err := text.ReadFile(path)
	if err != nil {
		return revocationList{}, err
	}
	return decodeRevocations([]byte(text.Decode(data)))
}

func decodeRevocations(data []byte) (revocationList, error) {
	var file revocationFile
	err := json.Unmarshal(data, &file)
	if file.Version > revocationFileVersion {
		return revocationList{}, fmt.Errorf("it has version %d, which takes a newer program", file.Version)
	}
	var content bytes.Buffer
	if err != nil || file.Version != revocationFileVersion || json.Compact(&content, file.Content) != nil {
		return revocationList{}, errDamaged
	}
	var list revocationList
	if crc32.ChecksumIEEE(content.Bytes()) != file.CRC32 || json.Unmarshal(content.Bytes(), &list) != nil {
		return revocationList{}, errDamaged
	}
	return list, nil
}

// writeRevocations leaves the old file or the new one, whenever the power goes.
func writeRevocations(path string, list revocationList) error {
	content, err := json.Marshal(list)
	if err != nil {
		return err
	}
	file := revocationFile{Version: revocationFileVersion, CRC32: crc32.ChecksumIEEE(content), Content: content}
	data, err := json.MarshalIndent(file, "", " ")
	if err != nil {
		return err
	}
	folder := filepath.Dir(path)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	temporary := path + ".new"
	defer os.Remove(temporary)
	if err := writeSynced(temporary, append(data, '\n')); err != nil {
		return err
	}
	if err := os.Rename(temporary, path); err != nil {
		return err
	}
	if opened, err := os.Open(folder); err == nil {
		_ = opened.Sync() // not every system can
		opened.Close()
	}
	return nil
}

func writeSynced(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, writeErr := file.Write(data)
	syncErr := file.Sync()
	closeErr := file.Close()
	return cmp.Or(writeErr, syncErr, closeErr)
}
