//go:build e2e

package e2e

import (
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"apdugate/build/internal/shared"
	"apdugate/drivers/sim"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

// sampleEGK is a card's image, and what a test has to find on that card.
type sampleEGK struct {
	image []byte
	// serial is the number in EF.GDO.
	serial []byte
	// atrFileSize is the length of EF.ATR.
	atrFileSize int
	// certificate is EF.C.CH.AUT.E256. It fits neither a short response nor a PN532's frame.
	certificate []byte
	// authentication is the card's side of a PoPP service's cryptographic commands: list the keys,
	// choose one, import three certificates in two commands each, and authenticate in two steps.
	authentication []shared.Exchange
}

// forEachEGK runs a test on our made-up card, and on gematik's public test card where that is at hand.
func forEachEGK(t *testing.T, test func(*testing.T, sampleEGK)) {
	t.Run("made-up", func(t *testing.T) { test(t, madeUpEGK()) })
	t.Run("gematik", func(t *testing.T) { test(t, gematikEGK(t)) })
}

func (e sampleEGK) card() *sim.EGK { return must(sim.LoadEGK(e.image)) }

// gdo returns the contents of EF.GDO.
func (e sampleEGK) gdo() []byte { return slices.Concat(unhex("5A0A"), e.serial) }

func unhex(digits string) []byte { return must(text.Hex(digits)) }

func gematikEGK(t *testing.T) sampleEGK {
	trace := shared.ReadTrace(t, "trusted-channel-trace.jsonl")
	return sampleEGK{
		image:          shared.Read(t, "card/egk-g21-tu-files.json"),
		serial:         unhex("80276883110000152715"),
		atrFileSize:    134,
		certificate:    must(certs.ReadFiles(shared.Path(t, "certs/ee-egk-aut-brainpool.pem")))[0].Raw,
		authentication: slices.Delete(trace.Exchanges, 1, 2), // a SELECT that PoPP's sequence lacks
	}
}

// madeUpEGK has an eGK's identifiers, sizes and read rules around contents that belong to nobody.
// They differ from those of [sim.NewEGK], so that a test notices an image that was not loaded.
func madeUpEGK() sampleEGK {
	holder := devpki.Client("Nobody, a made-up card holder")
	holder.Subject.OrganizationalUnit = []string{string(filler("made-up unit", 200))}
	egk := sampleEGK{
		serial:         unhex("80276999990123456789"),
		atrFileSize:    100,
		certificate:    must(devpki.SelfSigned(holder)).Cert.Raw,
		authentication: madeUpAuthentication(),
	}
	egk.image = madeUpImage(egk)
	return egk
}

// filler returns so many bytes of a text that says what it stands for.
func filler(what string, size int) []byte { return []byte(strings.Repeat(what+". ", size)[:size]) }

// framed returns filler between a head and a tail that are given in hex.
func framed(head, what string, size int, tail string) []byte {
	return slices.Concat(unhex(head), filler(what, size), unhex(tail))
}

func madeUpAuthentication() []shared.Exchange {
	ok := unhex("9000")
	exchanges := []shared.Exchange{
		{Command: unhex("80CA0100000000"), Response: framed("E081AF", "made-up list of keys", 175, "9000")},
		{Command: unhex("002241A406840109800154"), Response: ok},
	}
	for _, issuer := range []string{"MADEUP-1", "MADEUP-2", "MADEUP-3"} {
		exchanges = append(exchanges,
			shared.Exchange{Command: framed("002281B60A8308", issuer, 8, ""), Response: ok},
			shared.Exchange{Command: framed("002A00BED8", "made-up certificate by "+issuer, 216, ""), Response: ok})
	}
	return append(exchanges,
		shared.Exchange{
			Command:  framed("108600000000107C0EC30C", "made-up name", 12, "0000"),
			Response: framed("7C43854104", "made-up point of the card", 64, "9000"),
		},
		shared.Exchange{Command: framed("00860000457C43854104", "made-up point of the service", 64, ""), Response: ok})
}

// madeUpImage writes the JSON that docs/simulator.md describes.
func madeUpImage(egk sampleEGK) []byte {
	type file struct {
		Path    string   `json:"path"`
		Type    string   `json:"type"`
		AID     string   `json:"applicationIdentifier,omitempty"`
		FID     string   `json:"fileIdentifier,omitempty"`
		SFI     string   `json:"shortFileIdentifier,omitempty"`
		Rules   string   `json:"accessRules,omitempty"`
		Body    string   `json:"body,omitempty"`
		Records []string `json:"records,omitempty"`
	}
	const root, insurance, esign = "D2760001448000", "D27600000102", "A000000167455349474E"
	const open = ""
	const radioNeedsPACE = "CB{[ACTIVATED,1,{({00||b0},ALW),({00||b2},ALW)}]}," +
		"CL{[ACTIVATED,1,{({00||b0},SMMAC(02)),({00||b2},SMMAC(02))}]}"
	transparent := func(path, fid, sfi, rules string, body []byte) file {
		return file{
			Path: path, Type: "TransparentElementaryFile", FID: fid, SFI: sfi, Rules: rules,
			Body: hex.EncodeToString(body),
		}
	}
	const bufferSizes = "E011 02020800 0203008000 02020800 02020800"
	const paceWithBrainpool = "3114 3012 060A04007F00070202040202 020102 02010D"
	versions := framed("EF2B C003020000 C103040502 C210", "made-up product", 16, "C403010000 C503020000 C703010000")
	files := []file{
		{Path: "MF", Type: "ADF", AID: root, FID: "3F00"},
		transparent("MF/EF.ATR", "2F01", "1D", open, framed(bufferSizes+"D24F", "made-up maker", 79, "")),
		transparent("MF/EF.CardAccess", "011C", "1C", open, unhex(paceWithBrainpool)),
		transparent("MF/EF.Version2", "2F11", "11", open, versions),
		transparent("MF/EF.GDO", "2F02", "02", radioNeedsPACE, egk.gdo()),
		transparent("MF/EF.C.CA.CS.E256", "2F07", "07", radioNeedsPACE, framed("7F2181D8", "made-up CA", 216, "")),
		transparent("MF/EF.C.eGK.AUT_CVC.E256", "2F06", "06", radioNeedsPACE, framed("7F2181DA", "made-up card", 218, "")),
		{
			Path: "MF/EF.DIR", Type: "LinearVariableElementaryFile", FID: "2F00", SFI: "1E", Rules: radioNeedsPACE,
			Records: []string{"61094F07" + root, "61084F06" + insurance, "610C4F0A" + esign},
		},
		{Path: "MF/DF.HCA", Type: "ADF", AID: insurance},
		{Path: "MF/DF.ESIGN", Type: "ADF", AID: esign},
		transparent("MF/DF.ESIGN/EF.C.CH.AUT.E256", "C504", "04", radioNeedsPACE, egk.certificate),
	}
	return must(json.Marshal(struct {
		ATR   string `json:"coldAnswerToReset"`
		Files []file `json:"files"`
	}{"3B800181", files}))
}
