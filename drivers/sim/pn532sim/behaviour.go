package pn532sim

import (
	"maps"
	"slices"
)

// Behaviour is a set of ways in which a chip or a card may differ from the default,
// where sources disagree or are silent. A host should be safe under each.
// What is said of NXP's manual, UM0701-02, is second-hand.
type Behaviour uint

// The chip's.
const (
	// ChainsOnMI joins InDataExchange's pieces that have MI in the target's number, as Linux's
	// pn533 expects. The default ignores the bit, which UM0701-02 gives only NFC-DEP targets.
	ChainsOnMI Behaviour = 1 << iota
	// SharesBlockNumber has InDataExchange follow the blocks that pass InCommunicateThru.
	// By default it counts only its own. No source says which is true.
	SharesBlockNumber
	// DiagnosesTypeB has Diagnose 06 work on type B, as the manual has it. libnfc found that it does not.
	DiagnosesTypeB
	// AssignsNoCID gives a card of type B the CID 0. libnfc sends to CID 1; nfcpy says "maybe a DID".
	AssignsNoCID
	// HidesCID reports the CID 0 in the answer to ATTRIB, whatever was assigned. No trace shows that answer.
	HidesCID
	// TakesLargeFrames lets a card send 256 bytes at once. nfcpy says 64 for type B, and nothing for type A.
	TakesLargeFrames

	// The card's. By default it follows ISO/IEC 14443-4 §7.5, and is silent where that has no rule.

	// AcknowledgesEveryNAK sends R(ACK) where there is no block to repeat, which rule 11 leaves open.
	AcknowledgesEveryNAK
	// RepeatsOnlyInChains is silent on rule 11 for an answer of one block, as SoloKeys' nfc-device is.
	RepeatsOnlyInChains
	// MirrorsNAK answers R(NAK) with an R(ACK) of the same number, as firmware may that
	// sends back the prologue it got (proposed in ChameleonMini's pull request 1).
	MirrorsNAK
	// FlipsNAK answers R(NAK) with an R(ACK) of the other number, so a presence check works and recovery does not.
	// No source has such a card, nor the next two. They show that a host does not trust too much.
	FlipsNAK
	// IgnoresNAK never answers R(NAK), against rules 11 and 12.
	IgnoresNAK
	// ChecksBlockNumber ignores an I-block with a number that rule D would have it take.
	ChecksBlockNumber
	// AlwaysAsksForTime sends S(WTX) before each I-block and R(ACK), as rule 9 allows.
	AlwaysAsksForTime
	// HoldsCharge lives through 80 ms without a field, where ISO/IEC 14443-3 reckons with 5.
	HoldsCharge
	// HearsOnlyNAK0 is silent on R(NAK) with the number 1, which libnfc's presence checks never send.
	// With FlipsNAK it is a card that has one fixed answer for them.
	HearsOnlyNAK0
)

var behaviours = map[string]Behaviour{
	"chains-on-mi": ChainsOnMI, "shares-block-number": SharesBlockNumber, "diagnoses-type-b": DiagnosesTypeB,
	"assigns-no-cid": AssignsNoCID, "hides-cid": HidesCID, "takes-large-frames": TakesLargeFrames,
	"acknowledges-every-nak": AcknowledgesEveryNAK, "repeats-only-in-chains": RepeatsOnlyInChains,
	"mirrors-nak": MirrorsNAK, "flips-nak": FlipsNAK, "ignores-nak": IgnoresNAK,
	"checks-block-number": ChecksBlockNumber, "always-asks-for-time": AlwaysAsksForTime,
	"holds-charge": HoldsCharge, "hears-only-nak-0": HearsOnlyNAK0,
}

// BehaviourNames lists what [BehaviourNamed] knows.
func BehaviourNames() []string { return slices.Sorted(maps.Keys(behaviours)) }

// BehaviourNamed returns zero for an unknown name.
func BehaviourNamed(name string) Behaviour { return behaviours[name] }

// Behave replaces the behaviours of the chip, and of each card that comes to it.
func (c *Chip) Behave(behaviour Behaviour) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.behaviour = behaviour
}

func (c *Chip) does(behaviour Behaviour) bool { return c.behaviour&behaviour != 0 }
