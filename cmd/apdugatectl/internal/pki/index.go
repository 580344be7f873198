package pki

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"os"
	"slices"
	"time"

	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

const indexVersion = 1

// signerIndex is a stored format: see docs/development.md before changing it.
type signerIndex struct {
	Version int            `json:"version"`
	OCSPURL string         `json:"ocspUrl"`
	Signers []issuedSigner `json:"signers"`
}

type issuedSigner struct {
	Name      string    `json:"name"`
	Serial    string    `json:"serial"` // hex
	RevokedAt time.Time `json:"revokedAt,omitzero"`
}

func (index *signerIndex) has(name string) bool {
	return slices.ContainsFunc(index.Signers, func(signer issuedSigner) bool { return signer.Name == name })
}

func (index *signerIndex) revoke(name string, now time.Time) {
	for i, signer := range index.Signers { // a name recurs if its files were deleted and made again
		if signer.Name == name && signer.RevokedAt.IsZero() {
			index.Signers[i].RevokedAt = now.UTC().Truncate(time.Second)
		}
	}
}

func (index *signerIndex) standing(serial *big.Int) devpki.Standing {
	for _, signer := range index.Signers {
		if signer.Serial == serial.Text(16) {
			return devpki.Standing{Issued: true, RevokedAt: signer.RevokedAt}
		}
	}
	return devpki.Standing{}
}

func (index *signerIndex) encode() []byte {
	data, _ := json.MarshalIndent(index, "", "  ") // it holds nothing that JSON lacks
	return append(data, '\n')
}

func (f Folder) readIndex() (*signerIndex, error) {
	path := f.Path(indexName)
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, explainMissing(err)
	}
	var index signerIndex
	if err := json.Unmarshal([]byte(text.Decode(data)), &index); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if index.Version != indexVersion {
		return nil, fmt.Errorf("%s has version %d, and this program knows %d", path, index.Version, indexVersion)
	}
	return &index, nil
}

// changeIndex rewrites the index in one step. The new file is also the lock, so
// that two commands at once cannot lose a revocation.
func (f Folder) changeIndex(change func(*signerIndex) error) error {
	pending, err := f.createLock(indexName + ".new")
	if err != nil {
		return err
	}
	writeErr := f.writeChangedIndex(pending, change)
	syncErr := pending.Sync()
	closeErr := pending.Close()
	if err := errors.Join(writeErr, syncErr, closeErr); err != nil {
		return errors.Join(err, os.Remove(pending.Name()))
	}
	return os.Rename(pending.Name(), f.Path(indexName))
}

func (f Folder) writeChangedIndex(file *os.File, change func(*signerIndex) error) error {
	index, err := f.readIndex()
	if err != nil {
		return err
	}
	if err := change(index); err != nil {
		return err
	}
	_, err = file.Write(index.encode())
	return err
}
