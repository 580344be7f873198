package update

import (
	"bufio"
	"bytes"
	"os"

	"apdugate/firmware"
)

// sealingTag is in every program that reads [sealing], since Go keeps struct tags as they are written.
const sealingTag = `toml:"client_ca"`

// RollbackWithoutSealing names a version that a rollback can lead to and that would not start with [sealing], if
// there is one. It looks into the programs: a version's name is the operator's choice, and the packaged program
// hands every question over to the current slot.
func RollbackWithoutSealing(home firmware.Home, packagedProgram string) (version string) {
	state, err := home.Store().Load()
	if err != nil || state.Current.Slot == "" {
		return ""
	}
	if slot := state.Previous.Slot; slot != "" && lacks(home.Path(slot), sealingTag) {
		return state.Previous.Version
	}
	if lacks(packagedProgram, sealingTag) {
		return state.Package.Version
	}
	return ""
}

// lacks is false for a program that cannot be read, since that never runs. It holds little of it in memory.
func lacks(program, text string) bool {
	file, err := os.Open(program)
	if err != nil {
		return false
	}
	defer file.Close()
	reader := bufio.NewReaderSize(file, searchWindow)
	for {
		window, err := reader.Peek(searchWindow)
		if bytes.Contains(window, []byte(text)) {
			return false
		}
		if err != nil {
			return true
		}
		_, _ = reader.Discard(searchWindow - len(text)) // they are in the buffer
	}
}

const searchWindow = 64 << 10
