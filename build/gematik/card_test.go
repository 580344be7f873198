package gematik

import (
	"bytes"
	"testing"

	"apdugate/build/internal/shared"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

func TestCardImage(t *testing.T) {
	card := must(sim.LoadEGK(shared.Read(t, "card/egk-g21-tu-files.json")))
	if !bytes.Equal(card.ATR(), must(text.Hex("3B909681B1FE451F0391"))) {
		t.Errorf("the ATR is %X", card.ATR())
	}
	for _, c := range []struct {
		what, command string
		size          int
		status        apdu.Status
	}{
		{"EF.ATR", "00B09D0000", 134, 0x9000}, {"EF.Version2", "00B0910000", 45, 0x9000}, {"EF.DIR", "00B208F400", 10, 0x9000},
		{"DF.HCA", "00A4040C06D27600000102", 0, 0x9000}, {"EF.VD", "00B08200000000", 0x230, 0x9000}, {"EF.GVD", "00B08300000000", 0, 0x6982},
		{"DF.ESIGN", "00A4040C0AA000000167455349474E", 0, 0x9000}, {"AUT.E256", "00B08400000000", 810, 0x9000}, {"AUT.R2048", "00B08100000000", 1206, 0x9000},
	} {
		if got := apdu.Response(card.Process(t.Context(), must(text.Hex(c.command)))); len(got.Data()) != c.size || got.Status() != c.status {
			t.Errorf("%s: got %d bytes and %v", c.what, len(got.Data()), got.Status())
		}
	}
}
