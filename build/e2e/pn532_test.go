//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/client"
	"apdugate/drivers"
	"apdugate/drivers/drivertest"
	"apdugate/drivers/pn532"
	"apdugate/drivers/sim/pn532sim"
	"apdugate/scenario"
)

func serveTerminal(t *testing.T) (*pn532sim.Chip, string) {
	chip := pn532sim.New()
	path, stop, err := chip.ServeTerminal()
	must(0, err)
	t.Cleanup(stop)
	return chip, path
}

func TestPN532OnARealSerialPort(t *testing.T) {
	drivertest.Run(t, func(t *testing.T) drivertest.Rig {
		chip, path := serveTerminal(t)
		return drivertest.Rig{Driver: must(pn532.New(pn532.Config{Name: "front", Bus: pn532.UART, Port: path})), Insert: chip.Insert, Remove: chip.Remove}
	})
}

// libnfc is a host that owes nothing to our driver.
func TestLibnfcFindsCardsThroughTheSimulator(t *testing.T) {
	chip, path := serveTerminal(t)
	for want, target := range map[string]pn532sim.Target{
		"ATS: 78  80  80  02":  {Technology: drivers.TypeA, SAK: 0x20, ATS: []byte{5, 0x78, 0x80, 0x80, 0x02}},
		"PUPI: 01  02  03  04": {Technology: drivers.TypeB, UID: []byte{1, 2, 3, 4}},
		"ID (NFCID2): 01  02":  {Technology: drivers.TypeF, UID: []byte{1, 2, 3, 4, 5, 6, 7, 8}},
	} {
		chip.Present(target)
		if output := run(t, t.TempDir(), "LIBNFC_AUTO_SCAN=false LIBNFC_DEVICE=pn532_uart:"+path+" nfc-list"); !strings.Contains(output, want) {
			t.Errorf("%q is missing from:\n%s", want, output)
		}
	}
}

func readCertificate(t *testing.T, s *site, egk sampleEGK) {
	t.Helper()
	session := must(s.dial().Open(t.Context(), gw01, s.signer(), client.SessionOptions{CAN: "123123"}))
	results := must(session.Finish(t.Context(), must(scenario.ParseScript("", []byte("00A4040C0AA000000167455349474E\n00B08400000000")))))
	if !bytes.Equal(results[1].Data(), egk.certificate) {
		t.Errorf("the certificate came back as %X", results[1])
	}
}

func TestContactlessEGKOnAPN532(t *testing.T) { forEachEGK(t, contactlessEGKOnAPN532) }

func contactlessEGKOnAPN532(t *testing.T, egk sampleEGK) {
	s := newSite(t)
	s.startBroker()
	s.startResponder()
	s.write("card.json", string(egk.image))
	const simulate = "apdugatectl sim pn532 --link tty --fault corrupt-reply --every 3 --image card.json"
	chip := s.launch(simulate)
	chip.await("a PN532")
	gateway := s.startGateway("[trust]", fmt.Sprintf("[[reader]]\ndriver = 'pn532'\nname = 'front'\nbus = 'uart'\nport = %q\n[trust]", s.path("tty")))
	readCertificate(t, s, egk)

	s.write("gdo.apdu", "00 B0 82 00 00")
	for flags, want := range map[string]string{
		"":                    "(9003)",
		" --can 123124":       "not this card's",
		" --can 123123 --jwt": fmt.Sprintf("< % X", egk.gdo()),
	} {
		if output, _ := try(t, s.dir, "apdugatectl send gdo.apdu"+sendFlags+flags); !strings.Contains(output, want) {
			t.Errorf("with %q send printed:\n%s", flags, output)
		}
	}

	chip.stop(syscall.SIGTERM)
	gateway.await("UART port", "does not exist")
	s.launch(simulate)
	gateway.await("CARD/INSERTED")
	readCertificate(t, s, egk)
	if strings.Contains(gateway.log(), "123123") {
		t.Error("the CAN is in the log")
	}
}

func TestContactlessEGKOnAUSBReader(t *testing.T) {
	forEachEGK(t, func(t *testing.T, egk sampleEGK) {
		readCertificate(t, install(t, egk.card().Contactless("123123")).site, egk)
	})
}
