package inspect

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/client"
	"apdugate/agent/receipt"
	"apdugate/agent/sandbox"
	"apdugate/scenario"
	"apdugate/scenario/text"
)

// sealedSession is what one leaves behind.
type sealedSession struct {
	receipt  []byte
	believed receipt.Trust
	messages map[string][]byte // the last one, by topic
}

func runSealedSession(t *testing.T) sealedSession {
	t.Helper()
	need := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	box, err := sandbox.Start(t.Context(), sandbox.Options{Sealed: true})
	need(err)
	defer box.Close()
	tap, err := box.Tap(t.Context())
	need(err)
	options, err := box.ClientOptions(sandbox.Client)
	need(err)
	producer, err := box.Dial(t.Context(), sandbox.Client)
	need(err)
	target := client.Target{Device: sandbox.Device}
	session, err := producer.Open(t.Context(), target, box.Signer, client.SessionOptions{KeepReceipt: true})
	need(err)
	_, err = session.Finish(t.Context(), scenario.Scenario7816{scenario.Command{0x00, 0x84, 0x00, 0x00, 0x08}})
	need(err)
	messages, err := tap.Stop(t.Context())
	need(err)
	left := sealedSession{session.Receipt().Encode(), receipt.Trust{GatewayCAs: options.GatewayCAs}, map[string][]byte{}}
	for _, message := range messages {
		left.messages[message.Topic] = message.Payload
	}
	return left
}

func TestAnOldReceiptIsVerifiedAtAnEarlierTime(t *testing.T) {
	left := runSealedSession(t)
	then := time.Now()
	in := Inspector{Gateways: func() (receipt.Trust, error) { return left.believed, nil }}
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(then.AddDate(3, 0, 0)))
		report, err := in.Examine(t.Context(), "r", left.receipt)
		if err != nil || report.FirstFailure() == nil || !strings.Contains(report.Note, "--at") {
			t.Errorf("today: %v, %+v", err, report)
		}
		in.Signer.At = then
		report, err = in.Examine(t.Context(), "r", left.receipt)
		if err != nil || report.FirstFailure() != nil || len(report.Exchanges) != 1 {
			t.Errorf("then: %v, %+v", err, report)
		}
	})
}

func TestWhatTheBrokerCarriesIsRecognised(t *testing.T) {
	left := runSealedSession(t)
	for _, topic := range []string{sandbox.Device.Request(sandbox.Client), sandbox.Device.Reply(sandbox.Client)} {
		report, err := Inspector{}.Examine(t.Context(), topic, left.messages[topic])
		if err != nil || report.Kind != "sealed message" || !strings.Contains(report.Note, "ECDH-ES and A256GCM") {
			t.Errorf("%s: %v, %+v", topic, err, report)
		}
	}
	report, err := Inspector{}.Examine(t.Context(), "status", left.messages[sandbox.Device.Status()])
	if err != nil || report.SealingKey == nil || report.SealingKey.Gateway != sandbox.Device ||
		!strings.Contains(report.Signer.Subject, "CN=demo") || report.Checks[0].Result != NotChecked {
		t.Errorf("the status: %v, %+v", err, report)
	}
	report, err = Inspector{}.Examine(t.Context(), "status", []byte(`{"online": true, "sealingKey": "a.b.c"}`))
	if err != nil || report.FirstFailure() == nil {
		t.Errorf("a status with a broken key: %v, %+v", err, report)
	}
}

func TestOnlyAReceiptMayBeLarge(t *testing.T) {
	path := filepath.Join(t.TempDir(), "large")
	for start, want := range map[string]bool{string(receipt.Receipt{}.Encode()): true, "{}": false} {
		content := append([]byte(start), bytes.Repeat([]byte(" "), text.MaxFileSize)...)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		if got := ReadLargeReceipt(path) != nil; got != want {
			t.Errorf("%s is read: %t", start, got)
		}
	}
}
