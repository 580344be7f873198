package main

import (
	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/fleet"
)

// sealingState says whether a gateway seals. It is empty for one that is not online.
type sealingState string

const (
	sealingOff sealingState = "off"
	// sealingOffered is a key that nobody has checked, for want of a CA.
	sealingOffered  sealingState = "offered"
	sealingVerified sealingState = "verified"
	sealingRefused  sealingState = "refused"
)

// statusRow is a gateway in "fleet status".
type statusRow struct {
	fleet.Entry
	Sealing sealingState `json:"sealing,omitempty"`
	// SealingFault says why a client with this CA could not seal.
	SealingFault string `json:"sealingFault,omitempty"`
}

func (c *fleetStatus) withSealing(connection *client.Client, entry fleet.Entry) statusRow {
	row := statusRow{Entry: entry}
	if !entry.Online {
		return row
	}
	checks := c.Broker.Seal.seals()
	if checks {
		if err := connection.CheckSealing(entry.Device, entry.Status); err != nil {
			row.SealingFault = err.Error()
		}
	}
	switch {
	case entry.SealingKey == "":
		row.Sealing = sealingOff
	case !checks:
		row.Sealing = sealingOffered
	case row.SealingFault != "":
		row.Sealing = sealingRefused
	default:
		row.Sealing = sealingVerified
	}
	return row
}
