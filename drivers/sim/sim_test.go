package sim_test

import (
	"bytes"
	"compress/gzip"
	"crypto/x509"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"

	"apdugate/drivers/drivertest"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestReader(t *testing.T) {
	drivertest.Run(t, func(*testing.T) drivertest.Rig {
		reader := sim.NewReader("sim")
		return drivertest.Rig{Driver: reader, Insert: reader.Insert, Remove: reader.Remove}
	})
}

// converse plays lines of "command answer", where the answer is a regular expression.
func converse(t *testing.T, card sim.Card, dialogue string) {
	t.Helper()
	for line := range strings.Lines(strings.TrimSpace(dialogue)) {
		fields := strings.Fields(line)
		if fields[0] == "reset" {
			card.Reset()
			continue
		}
		got := fmt.Sprintf("%X", card.Process(t.Context(), must(text.Hex(fields[0]))))
		if !regexp.MustCompile("^" + fields[1] + "$").MatchString(got) {
			t.Errorf("%s: got %s", strings.TrimSpace(line), got)
		}
	}
}

func TestEGK(t *testing.T) {
	converse(t, must(sim.NewEGK()), `
		00B0000000               6986                             no current file
		00A4040C07D2760001448000 9000
		00A4040400               62.*8407D27600014480009000       the root's FCP
		00B0820000               5A0A80276.{15}9000               EF.GDO by short identifier
		00B0000202               80279000                         which made it current
		00B0000A10               00016282                         past the end
		00B0000C00               6B00
		00B00000                 6700
		00B0910000               EF2B.{86}9000                    EF.Version2 has 45 bytes
		00B0870000               7F21.{436}9000
		00B201F400               61094F07D27600014480009000       EF.DIR
		00B2040400               6A83
		00B0000000               6981                             records are not bytes
		00B0990000               6A82
		00A4020C02011C           9000
		00B0000000               3114.{40}9000
		00A4020C02D001           6A82                             in another folder
		00A4040C06D27600000102   9000
		00A4020C02D003           9000
		00B0000000               6982                             EF.GVD needs a PIN
		00A4030C                 9000
		00A4030C                 6A82                             the root has no parent
		00A4040C06D27600000102   9000
		reset
		00B0820001               5A9000                           back in the root
		0084000008               .{16}9000
		0084000009               6700
		8084000020               .{64}9000
		00D6000001AA             6D00
		A0B0000000               6E00
		00A4040C05AA             6700`)
}

func TestEGKContentsAreWellFormed(t *testing.T) {
	card := must(sim.NewEGK())
	read := func(aid, command string) []byte {
		card.Process(t.Context(), apdu.Select(must(text.Hex(aid))))
		return apdu.Response(card.Process(t.Context(), must(text.Hex(command)))).Data()
	}
	if _, err := x509.ParseCertificate(read("A000000167455349474E", "00B08400000000")); err != nil {
		t.Error(err)
	}
	xml := must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(read("D27600000102", "00B08100000000")[2:])))))
	if !bytes.Contains(xml, []byte("X000000000")) {
		t.Errorf("EF.PD holds %s", xml)
	}
}

func TestT0IsStrict(t *testing.T) {
	converse(t, sim.T0(must(sim.NewEGK())), `
		00B0820000                 6C0C
		00B082000C                 5A0A.{20}9000
		00B08200000000             6700
		00A4040407D276000144800000 6700
		00A4040407D2760001448000   6115
		00C0000000                 6C15
		00C0000015                 6213.{38}9000
		00C0000015                 6985`)
}

const smallImage = `{"coldAnswerToReset": "3B00", "files": [
	{"path": "MF/EF.A", "type": "TransparentElementaryFile", "shortFileIdentifier": "01", "body": "AA",
	 "accessRules": "CB{ [ACTIVATED,1,{ ({00||d6||??||??},NEV), ({00||b0||??||??},OR{PWD(01), AND{ALW,ALW}}) }]}"},
	{"path": "MF/EF.B", "type": "TransparentElementaryFile", "shortFileIdentifier": "02", "body": "BB",
	 "accessRules": "CB{ [ACTIVATED,1,{ ({00||b0||??||??},AND{ALW,PWD(01)}) }]}, CL{ [ACTIVATED,1,{ ({00||b0||??||??},ALW) }]}"},
	{"path": "MF/EF.C", "type": "LinearFixedElementaryFile", "shortFileIdentifier": "03", "records": ["CC"]},
	{"path": "MF", "type": "ADF", "applicationIdentifier": "{d27600}"}]}`

func TestImage(t *testing.T) {
	converse(t, must(sim.LoadEGK([]byte("\uFEFF"+smallImage))), `
		00A4040C03D27600 9000
		00B0810000       AA9000
		00B0820000       6982
		00B2011C00       CC9000`)
	for _, c := range [][3]string{
		{`"3B00"`, `""`, "coldAnswerToReset"}, {`"AA"`, `"AZ"`, "hex digit"}, {`MF/EF.B`, `MF/DF/EF.B`, "no folder"},
		{`MF/EF.B`, `MF/EF.A`, "twice"}, {`"ADF"`, `"Key"`, "unknown"},
	} {
		if _, err := sim.LoadEGK([]byte(strings.Replace(smallImage, c[0], c[1], 1))); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("got %v, want %q", err, c[2])
		}
	}
}

func FuzzImage(f *testing.F) {
	f.Add([]byte(smallImage), []byte{0, 0xB0, 0x81, 0, 0})
	f.Fuzz(func(t *testing.T, image, command []byte) {
		if card, err := sim.LoadEGK(image); err == nil && len(card.Process(t.Context(), command)) < 2 {
			t.Fatal("no status word")
		}
	})
}
