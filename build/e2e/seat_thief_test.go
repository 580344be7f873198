//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

// spellings returns the forms in which a program would write bytes down.
func spellings(secret []byte) map[string]string {
	forms := map[string]string{
		"raw":     string(secret),
		"hex":     hex.EncodeToString(secret),
		"quoted":  strings.Trim(strconv.Quote(string(secret)), `"`),
		"decimal": strings.Trim(fmt.Sprintf("%d", secret), "[]"),
	}
	for offset := range 3 { // within longer base64, only whole groups of three bytes are spelt the same
		groups := secret[offset:]
		groups = groups[:len(groups)/3*3]
		if len(groups) >= 6 {
			forms[fmt.Sprint("base64 at ", offset)] = base64.StdEncoding.EncodeToString(groups)
			forms[fmt.Sprint("base64url at ", offset)] = base64.URLEncoding.EncodeToString(groups)
		}
	}
	return forms
}

var (
	byteSeparators = strings.NewReplacer(" ", "", ":", "", ",", "", "\n", "")
	base64Run      = regexp.MustCompile(`[\w+/-]{24,}`)
)

// holdsSecret also looks inside base64, since a JWT has its commands as hex in there.
func holdsSecret(loot string, secret []byte) bool {
	fold := byteSeparators.Replace
	layers := []string{loot}
	for _, run := range base64Run.FindAllString(loot, -1) {
		run = strings.NewReplacer("-", "+", "_", "/").Replace(run)
		decoded, _ := base64.RawStdEncoding.DecodeString(run) // as far as it goes
		layers = append(layers, string(decoded))
	}
	all := fold(strings.Join(layers, "\x00"))
	for name, form := range spellings(secret) {
		if strings.Contains(all, fold(form)) || name == "hex" && strings.Contains(all, strings.ToUpper(form)) {
			return true
		}
	}
	return false
}

// readTree returns the names and contents of the files in a folder. One that has just gone counts as empty.
func readTree(folder string) string {
	var all strings.Builder
	tree := os.DirFS(folder)
	_ = fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			content, _ := fs.ReadFile(tree, path)
			fmt.Fprintf(&all, "%s\n%s\n", path, content)
		}
		return nil
	})
	return all.String()
}

// The gateway has a folder of its own, which is its working, home, temporary, runtime and state folder.
// Its unit lets it write nowhere else. The thief gets that folder as it was at several moments, as from
// the free blocks of an SD card, with the log and a report for support.
func TestThiefFindsNoSecrets(t *testing.T) {
	const can = "739146"
	egk, s := madeUpEGK(), newSite(t)
	verify := scenario.Command{0x00, 0x20, 0x00, 0x01, 0x08, 0x2C, 0x58, 0x20, 0x47, 0x93, 0x61, 0x05, 0xFF}
	secrets := map[string][]byte{
		"the serial number": egk.serial,
		"the certificate":   egk.certificate[100:132],
		"the CAN":           []byte(can),
		"a wrong CAN":       []byte("846201"),
		"the PIN":           verify[5:],
	}
	keyOf := func(name string) []byte { return must(s.identity(name).Key.(*ecdsa.PrivateKey).Bytes()) }

	startPCSCD(t)
	card := &heldCard{Card: egk.card().Contactless(can), arrived: make(chan struct{}), release: make(chan struct{})}
	pull := insert(t, 0, card)
	s.ListGateways("gw-01")
	broker := s.startBroker()
	s.startResponder()
	s.configure("[trust]", maintenanceOn+"[trust]")
	s.run("mkdir -p box/pki; cp gateway.toml box; cp pki/{broker-ca.pem,signer-ca.pem,gw-01.*} box/pki")
	box := s.path("box")
	inBox := []string{"HOME=" + box, "TMPDIR=" + box, "APDUGATE_PCSCD_RECOVERY=" + box}
	start := func() *process {
		return launch(t, box, "env", append(inBox, "apdugate", "run", "--config=gateway.toml")...)
	}
	gateway := start()
	s.awaitCards(1)
	wire := s.subscribe("gw-01", "apdugate/gw-01/request/+")
	replies := s.subscribe("practice", "apdugate/gw-01/reply/practice")

	// Sessions that go well, and that fail with secrets in hand.
	producer, signer := s.dial(), s.signer()
	options := client.SessionOptions{CAN: can, TimeSpan: scenario.MaxTimeSpan}
	work := append(script("00B0820000", "00A4040C0AA000000167455349474E", "00B08400000000"), verify)
	_, err := producer.Open(t.Context(), gw01, signer, client.SessionOptions{CAN: "846201"})
	wantCode(t, "a wrong CAN", err, scenario.CodePACE)
	mistyped := api.Request{Op: api.StartCardSession, CAN: can + "x"}
	askGateway(t, producer, "a malformed CAN", mistyped, scenario.CodeMalformed)
	for _, p := range []sessionProfile{cmsProfile, jwtProfile} {
		opener := p.opener(signer)
		opener.CAN = can
		content := p.content(askGateway(t, producer, "an opener", opener, 0).SessionID, 1)
		content.Elements = work
		request := p.signed(signer, content)
		askGateway(t, producer, "the work", request, scenario.CodeUnexpectedStatus)
		askGateway(t, producer, "the work again", request, p.wrongCounter)
		request.SignedScenario = request.SignedScenario[:len(request.SignedScenario)-40]
		_, _ = producer.Do(t.Context(), gw01.Device, request) // any refusal will do
	}
	s.write("raw.apdu", fmt.Sprintf("00B0820000\n%X", []byte(verify)))
	raw, _ := try(t, box, "apdugate --config=gateway.toml apdu ../raw.apdu --can "+can)
	if !holdsSecret(raw, egk.serial) || !strings.Contains(raw, "VERIFY") {
		t.Errorf("the technician's commands did not run: %s", raw)
	}
	loot := readTree(box)

	// The broker goes while the card is at work, so that a reply waits. Then the card goes, and the gateway is killed.
	var session *client.Session
	eventually(t, "the technician's end", func() bool {
		session, err = producer.Open(t.Context(), gw01, signer, options)
		return err == nil
	})
	card.holding.Store(true)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	go func() { _, _ = session.Run(ctx, work) }()
	<-card.arrived
	broker.stop(syscall.SIGKILL)
	gateway.await("connection to the broker was lost")
	giveUp()
	close(card.release)
	gateway.await("msg=call", "code=4284")
	pull()
	eventually(t, "the spool", func() bool { return strings.Contains(readTree(box), string(api.CardRemoved)) })
	loot += run(t, box, "apdugate --config=gateway.toml report -o ../report.tgz >/dev/null; tar xzOf ../report.tgz")
	gateway.stop(syscall.SIGKILL)
	loot += readTree(box) + gateway.log()

	// It starts on what is left, and is stopped in good order.
	gateway = start()
	gateway.await("no connection to the broker")
	gateway.stop(syscall.SIGTERM)
	loot += readTree(box) + gateway.log()

	for _, expected := range []string{"events-1.spool", "CARD/REMOVED", "code=4284", "op=transmit", `"bootId"`} {
		if !strings.Contains(loot, expected) {
			t.Errorf("the thief has not even found %s", expected)
		}
	}
	traffic := wire.log() + replies.log()
	for what, secret := range secrets {
		if holdsSecret(loot, secret) {
			t.Errorf("the thief has found %s", what)
		}
		if !holdsSecret(traffic, secret) {
			t.Errorf("control: the search misses %s in the broker's traffic", what)
		}
	}
	if holdsSecret(loot+traffic, keyOf("signer")) {
		t.Error("the signer's key has reached the gateway")
	}
	if !holdsSecret(loot, keyOf("gw-01")) {
		t.Error("control: the search misses the gateway's own key")
	}
}

// heldCard keeps a command waiting, once told to, until it is released.
type heldCard struct {
	sim.Card
	holding          atomic.Bool
	arrived, release chan struct{}
}

func (c *heldCard) Process(ctx context.Context, command []byte) []byte {
	if c.holding.Swap(false) {
		close(c.arrived)
		select {
		case <-c.release:
		case <-ctx.Done():
		}
	}
	return c.Card.Process(ctx, command)
}

func TestSearchFindsEachSpelling(t *testing.T) {
	secret := []byte{0x2C, 0x58, 0x20, 0x47, 0x93, 0xFB, 0xFF, 0xFE}
	within := func(offset int) []byte { return slices.Concat(bytes.Repeat([]byte{7}, 30+offset), secret, []byte{7}) }
	for offset := range 3 {
		data := within(offset)
		for _, text := range []string{
			string(data), fmt.Sprintf("%x", data), fmt.Sprintf("% X", data), fmt.Sprintf("%q", data),
			fmt.Sprintf("%d", data),
			base64.StdEncoding.EncodeToString(data), base64.RawURLEncoding.EncodeToString(data),
			base64.RawURLEncoding.EncodeToString([]byte(hex.EncodeToString(data))),
		} {
			if !holdsSecret("x="+text, secret) {
				t.Errorf("it misses %q", text)
			}
		}
	}
}
