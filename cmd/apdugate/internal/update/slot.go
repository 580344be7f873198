package update

import (
	"strings"

	"apdugate/firmware"
)

// SlotToRun returns the slot whose program is to run a command line, or "" for the package's own.
// Whatever changes versions runs from one that has proved itself. The error names damage that
// was found on the way, and the slot holds all the same.
//
// It goes by the first words alone, since a newer version has commands that this one cannot parse.
func SlotToRun(home firmware.Home, args []string) (slot string, damage error) {
	command, subcommand := firstWords(args)
	isUpdate := command == "update"
	switch {
	case command == "reset-readers": // the package's unit calls it, and a slot may be older than that
		return "", nil
	case command == "adopt-package", isUpdate && subcommand == "rollback", isUpdate && home.HasRollbackOrder():
		return "", nil // the way back must not depend on the version that is to be left
	}
	return home.Store().Choose(isUpdate)
}

func firstWords(args []string) (first, second string) {
	var words []string
	for i, arg := range args {
		isConfigPath := i > 0 && args[i-1] == "--config"
		if !strings.HasPrefix(arg, "-") && !isConfigPath {
			words = append(words, arg)
		}
	}
	words = append(words, "", "")
	return words[0], words[1]
}
