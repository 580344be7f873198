package acl

import (
	"path/filepath"

	"apdugate/cmd/apdugatectl/internal/inventory"
	"apdugate/cmd/apdugatectl/internal/replace"
)

// mosquittoFile is the file's name in the shipped Mosquitto configuration.
const mosquittoFile = "acl"

// Files says where brokers read their rules. Either may be empty.
type Files struct {
	// Mosquitto is a folder.
	Mosquitto string
	// NATS is a file.
	NATS string
}

// Write replaces the rules. It returns the files that it has written, also after an error.
func (f Files) Write(inv *inventory.Inventory) (written []string, err error) {
	if f.Mosquitto != "" {
		path := filepath.Join(f.Mosquitto, mosquittoFile)
		if err := replace.File(path, Mosquitto(inv)); err != nil {
			return nil, err
		}
		written = append(written, path)
	}
	if f.NATS != "" {
		if err := replace.File(f.NATS, NATS(inv)); err != nil {
			return written, err
		}
		written = append(written, f.NATS)
	}
	return written, nil
}
