package session

import (
	"bytes"
	"slices"

	"apdugate/scenario/apdu"
)

// CardType is a kind of health card.
type CardType string

// The card types.
const (
	EGK     CardType = "eGK"
	HBA     CardType = "HBA"
	SMCB    CardType = "SMC-B"
	Unknown CardType = "UNKNOWN"
)

type rootFolder struct {
	cardType CardType
	aid      []byte
}

// An ATR does not tell these apart, but the name of the root folder does.
var rootFolders = []rootFolder{
	{EGK, []byte{0xD2, 0x76, 0x00, 0x01, 0x44, 0x80, 0x00}},
	{HBA, []byte{0xD2, 0x76, 0x00, 0x01, 0x46, 0x01}},
	{SMCB, []byte{0xD2, 0x76, 0x00, 0x01, 0x46, 0x06}},
}

var readVersion2 = []byte{0x00, 0xB0, 0x91, 0x00, 0x00}

// transmitFunc sends one command to a card.
type transmitFunc func(command []byte) (apdu.Response, error)

// findType believes only data from the card, since some cards answer 9000 to any
// SELECT (OpenSC #1377 and #2216). It leaves a health card's root folder selected.
func findType(transmit transmitFunc) (CardType, error) {
	described, err := transmit(describe(nil))
	if err != nil {
		return Unknown, err
	}
	for _, root := range rootFolders {
		if namesFolder(described, root.aid) {
			return root.cardType, nil
		}
	}
	return findTypeByName(transmit)
}

// findTypeByName is for a card that does not describe its root folder unasked.
// It has to take exactly one of the names, and then show that it means it.
func findTypeByName(transmit transmitFunc) (CardType, error) {
	var taken []rootFolder
	for _, root := range rootFolders {
		response, err := transmit(apdu.Select(root.aid))
		if err != nil {
			return Unknown, err
		}
		if response.Status() == apdu.OK {
			taken = append(taken, root)
		}
	}
	if len(taken) != 1 {
		return Unknown, nil
	}
	described, err := transmit(describe(taken[0].aid))
	if err != nil {
		return Unknown, err
	}
	if namesFolder(described, taken[0].aid) {
		return taken[0].cardType, nil
	}
	versions, err := transmit(readVersion2)
	if err != nil || !hasObjectSystem(versions) {
		return Unknown, err
	}
	return taken[0].cardType, nil
}

// describe selects a folder, or the root without a name, and asks for its control parameters.
// An eGK's are longer than a short Le allows, but their start holds the name.
func describe(aid []byte) []byte {
	return apdu.Command{INS: 0xA4, P1: 0x04, P2: 0x04, Data: aid, Ne: apdu.MaxShort}.Bytes()
}

func namesFolder(response apdu.Response, aid []byte) bool {
	const tagFCP, tagFCI, tagName = 0x62, 0x6F, 0x84
	for _, template := range []byte{tagFCP, tagFCI} {
		names := valuesIn(response.Data(), template, tagName)
		if slices.ContainsFunc(names, func(name []byte) bool { return bytes.Equal(name, aid) }) {
			return true
		}
	}
	return false
}

// hasObjectSystem reports whether this is a health card's EF.Version2.
func hasObjectSystem(response apdu.Response) bool {
	const tagVersions, tagObjectSystem, versionSize = 0xEF, 0xC1, 3
	versions := valuesIn(response.Data(), tagVersions, tagObjectSystem)
	return len(versions) == 1 && len(versions[0]) == versionSize
}
