// Package selftest explains and judges what the agent found when it tried a card.
package selftest

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/pace"
	"apdugate/scenario/apdu"
)

// Report is the agent's result with its ATR explained.
type Report struct {
	control.SelfTest
	RawATR []byte `json:"-"`
	// Decoded is missing if the ATR cannot be read, and ATRFault then says why.
	Decoded  *ATR   `json:"decodedAtr,omitempty"`
	ATRFault string `json:"atrFault,omitempty"`
}

// ATR is what a technician wants to know of one.
type ATR struct {
	Protocols    []int          `json:"protocols"`
	ClocksPerBit int            `json:"clocksPerBit"`
	BlockSize    int            `json:"blockSize,omitempty"`
	Historical   transcript.Hex `json:"historicalBytes"`
	Contactless  bool           `json:"contactless"`
}

// Explain decodes the result's ATR.
func Explain(result control.SelfTest) *Report {
	report := &Report{SelfTest: result}
	report.RawATR, _ = hex.DecodeString(result.Card.ATR) // the agent has encoded it
	atr, err := apdu.ParseATR(report.RawATR)
	if err != nil {
		report.ATRFault = err.Error()
		return report
	}
	report.Decoded = &ATR{
		Protocols:    atr.Protocols,
		ClocksPerBit: atr.ClocksPerBit,
		BlockSize:    atr.BlockSize,
		Historical:   atr.Historical,
		Contactless:  atr.Contactless,
	}
	return report
}

// Failure lets another card than a health card refuse the command, but not break down over it.
func (r *Report) Failure() error {
	brokeDown := slices.Contains([]string{"64", "65", "6F"}, r.Status[:2])
	isHealthCard := r.Card.Type != "UNKNOWN"
	if brokeDown || isHealthCard && r.Status != apdu.OK.String() {
		return cli.Hint(fmt.Errorf("the reader works, but the card answered %s", r.Status), "try another card")
	}
	if r.NoExtendedLength {
		return cli.Hint(pace.ErrNoExtendedLength, "use the card's contacts, or another reader")
	}
	return nil
}

// DescribeATR puts the ATR into words, or says why it cannot be read.
func (r *Report) DescribeATR() string {
	if r.Decoded == nil {
		return r.ATRFault
	}
	words := r.Decoded.describeTransmission()
	if len(r.Decoded.Historical) > 0 {
		words = append(words, fmt.Sprintf("historical bytes % X", []byte(r.Decoded.Historical)))
	}
	return strings.Join(words, ", ")
}

func (atr *ATR) describeTransmission() []string {
	if atr.Contactless {
		return []string{"contactless, so the reader made it up"}
	}
	var words []string
	for _, protocol := range atr.Protocols {
		words = append(words, fmt.Sprint("T=", protocol))
	}
	if atr.ClocksPerBit > 0 {
		words = append(words, fmt.Sprint(atr.ClocksPerBit, " clock cycles a bit"))
	}
	if atr.BlockSize > 0 {
		words = append(words, fmt.Sprint("blocks of ", atr.BlockSize, " bytes"))
	}
	return words
}
