package trust_test

import (
	"bytes"
	"crypto/x509"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

const fileName = "revocations-1.json"

func keptIn(dir string) func(*trust.Config) {
	return func(c *trust.Config) { c.StateDir = dir }
}

func wantFiles(t *testing.T, dir, want string) {
	t.Helper()
	var names []string
	for _, entry := range must(os.ReadDir(dir)) {
		names = append(names, entry.Name())
	}
	if got := strings.Join(names, " "); got != want {
		t.Errorf("the folder holds %q, want %q", got, want)
	}
}

func (w *world) wantWarning(v *trust.Verifier, part string) {
	w.t.Helper()
	got := strings.Join(v.Warnings(), "\n")
	if !strings.Contains(got, part) || (part == "") != (got == "") {
		w.t.Errorf("the warnings are %q, want %q", got, part)
	}
}

// In these tests a second verifier starts while the first is still open, as after a kill.
func TestRevocationOutlastsARestart(t *testing.T) {
	for name, see := range map[string]func(*world, *trust.Verifier){
		"online": func(w *world, v *trust.Verifier) {
			w.signer = w.issue(nil)
			w.responderSays(revoked)
			w.check(v, 1047)
		},
		"stapled": func(w *world, v *trust.Verifier) { w.check(v, 1047, w.response(w.ca, revoked)) },
		"in the background": func(w *world, _ *trust.Verifier) {
			w.responderSays(revoked)
			time.Sleep(time.Hour)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				dir := t.TempDir()
				v := w.verifier(keptIn(dir))
				w.check(v, 0)
				w.check(v, 0, w.response(w.ca, nil))
				w.reconfigure(v)
				wantFiles(t, dir, "")

				see(w, v)
				written := must(os.Stat(filepath.Join(dir, fileName)))
				time.Sleep(time.Minute)
				w.responderSays(nil)
				restarted := w.verifier(keptIn(dir))
				w.check(restarted, 1047, w.response(w.ca, nil))
				w.check(restarted, 1047, w.response(w.ca, revoked))
				w.check(restarted, 1047)
				w.reconfigure(restarted, func(c *trust.Config) { c.OCSP = trust.OCSPOff })
				w.check(restarted, 0)
				w.reconfigure(restarted)
				w.check(restarted, 1047)

				w.signer = w.issue(nil)
				w.check(restarted, 0)
				restarted.Close()
				wantFiles(t, dir, fileName)
				if !os.SameFile(written, must(os.Stat(filepath.Join(dir, fileName)))) {
					t.Error("the file was written without a new revocation")
				}
			})
		})
	}
}

func TestRevocationHoldsUnderAnotherCertificateOfItsCA(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(noIntermediates)
	credentials := trust.Credentials{Signer: w.signer.Cert, Intermediates: w.ca.Chain()}
	credentials.Staples = [][]byte{w.response(w.ca, revoked)}
	if err := v.Check(t.Context(), credentials); scenario.CodeOf(err) != 1047 {
		t.Fatal(err)
	}
	w.checkBringing(v, 1047, must(w.root.IssueFor(devpki.CA("ca"), w.ca.Key)).Cert)
}

func TestHoldAndItsEndOutlastARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		dir := t.TempDir()
		restart := func() *trust.Verifier { return w.verifier(keptIn(dir)) }
		next := func(edit func(*ocsp.Response)) []byte {
			time.Sleep(time.Minute)
			return w.response(w.ca, edit)
		}
		before, hold, between, secondHold, after := next(nil), next(onHold), next(nil), next(onHold), next(nil)
		w.takeResponderDown()
		w.check(restart(), 1047, hold)
		w.check(restart(), 1047, before)
		w.check(restart(), 1047, secondHold)
		w.check(restart(), 1047, between)
		w.check(restart(), 0, after)
		w.check(restart(), 0, between, secondHold)
		w.check(restart(), 1047, next(onHold))
		w.check(restart(), 1047, next(revoked))
		w.check(restart(), 1047, next(nil))
	})
}

func TestWrongClockLosesNoRevocation(t *testing.T) {
	w := newWorld(t)
	dir := t.TempDir()
	w.signer = w.issue(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Hour) })
	first := w.signer
	w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, revoked))

	aYearAhead := w.verifier(func(c *trust.Config) {
		c.StateDir = dir
		c.Now = func() time.Time { return time.Now().AddDate(1, 0, 0) }
	})
	w.signer = w.issue(nil)
	w.check(aYearAhead, 1047, w.response(w.ca, revoked))

	w.signer = first
	w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, nil))
}

func TestSignerCannotPushItsRevocationOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		dir := t.TempDir()
		// The crowd meets a file that cannot be read, which has it written once and not a thousand times.
		must(0, os.WriteFile(filepath.Join(dir, fileName), nil, 0o600))
		v := w.verifier(keptIn(dir))
		own := w.signer
		good := w.response(w.ca, forAWeek)
		time.Sleep(time.Second)
		w.check(v, 1047, w.response(w.ca, revoked))
		time.Sleep(time.Second)
		for serial := range int64(1030) {
			w.signer = w.issue(func(c *x509.Certificate) { c.SerialNumber = big.NewInt(serial + 1) })
			w.check(v, 1047, w.response(w.ca, revoked))
		}
		must(0, os.Remove(filepath.Join(dir, fileName)))
		w.reconfigure(v)
		stored := must(os.ReadFile(filepath.Join(dir, fileName)))
		if count := bytes.Count(stored, []byte("revokedAt")); count != 1024 || len(stored) > 256<<10 {
			t.Errorf("the file holds %d revocations in %d bytes", count, len(stored))
		}

		time.Sleep(time.Second)
		for _, v := range []*trust.Verifier{v, w.verifier(keptIn(dir))} {
			w.signer = own
			w.takeResponderDown()
			w.check(v, 1032, good)
			w.replay(good)
			w.wantText(w.check(v, 1029, good), "too many to keep")
			w.signer = w.issue(nil)
			w.check(v, 0, w.response(w.ca, nil))
		}
	})
}

func TestUnreadableFileVoidsStaples(t *testing.T) {
	replace := func(old, with string) func(string) {
		return func(path string) {
			content := bytes.Replace(must(os.ReadFile(path)), []byte(old), []byte(with), 1)
			must(0, os.WriteFile(path, content, 0o600))
		}
	}
	for name, c := range map[string]struct {
		spoil func(path string)
		says  string
	}{
		"empty":         {func(path string) { must(0, os.Truncate(path, 0)) }, "damaged"},
		"cut short":     {func(path string) { must(0, os.Truncate(path, 100)) }, "damaged"},
		"changed digit": {replace("/", "/1"), "damaged"},
		"newer":         {replace(`"version": 1`, `"version": 2`), "version 2"},
		"a folder": {func(path string) {
			must(0, os.Remove(path))
			must(0, os.Mkdir(path, 0o700))
		}, "not a regular file"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			dir := t.TempDir()
			path := filepath.Join(dir, fileName)
			w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, revoked))
			c.spoil(path)
			spoiled := must(os.Stat(path))

			v := w.verifier(keptIn(dir))
			w.wantWarning(v, c.says)
			w.takeResponderDown()
			w.wantText(w.check(v, 1032, w.response(w.ca, nil)), "no stapled OCSP response counts")
			w.responderSays(revoked)
			w.check(v, 1047, w.response(w.ca, nil))
			dismissed := w.signer
			w.signer = w.issue(nil)
			w.responderSays(nil)
			w.check(v, 0)
			w.reconfigure(v)
			w.wantWarning(v, c.says)
			if !os.SameFile(spoiled, must(os.Stat(path))) {
				t.Error("the file was replaced")
			}

			must(0, os.Remove(path))
			w.reconfigure(v)
			w.wantWarning(v, "")
			w.takeResponderDown()
			w.signer = w.issue(nil)
			w.check(v, 0, w.response(w.ca, nil))
			w.signer = dismissed
			w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, nil))
		})
	}
}

func TestFailedWriteIsReportedAndTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		dir := filepath.Join(t.TempDir(), "state")
		must(0, os.WriteFile(dir, nil, 0o600)) // stops root too
		notices := make(chan string, 100)
		v := w.verifier(func(c *trust.Config) {
			c.StateDir = dir
			c.Notify = func(message string) { notices <- message }
		})
		w.wantWarning(v, "")
		w.check(v, 1047, w.response(w.ca, revoked))
		w.check(v, 1047, w.response(w.ca, nil))
		w.wantWarning(v, "would not outlast a restart")

		time.Sleep(time.Hour + time.Second)
		must(0, os.Remove(dir))
		time.Sleep(time.Minute)
		w.wantWarning(v, "")
		w.wantText(<-notices, "would not outlast a restart")
		w.wantText(<-notices, "on the disk after all")
		w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, nil))
	})
}

func TestReadOnlyVerifierKnowsRevocationsAndWritesNone(t *testing.T) {
	w := newWorld(t)
	dir := t.TempDir()
	w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, revoked))
	v := w.verifier(func(c *trust.Config) {
		c.StateDir = dir
		c.ReadOnly = true
	})
	w.check(v, 1047)
	w.signer = w.issue(nil)
	w.check(v, 1047, w.response(w.ca, revoked))
	v.Close()
	w.check(w.verifier(keptIn(dir)), 0)
}

// checkStored verifies the signer of ../testdata with its good staple.
func checkStored(t testing.TB, dir string) error {
	v := must(trust.New(trust.Config{
		Anchors: must(certs.ReadFiles("../testdata/ca.pem")), OCSP: trust.OCSPStapled, StateDir: dir, ReadOnly: true,
		Now: func() time.Time { return time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC) },
	}))
	defer v.Close()
	return v.Check(t.Context(), trust.Credentials{
		Signer:  must(certs.ReadFiles("../testdata/p256.pem"))[0],
		Staples: [][]byte{must(os.ReadFile("../testdata/good.ocsp"))},
	})
}

func TestStoredRevocationsOfVersion1(t *testing.T) {
	if err := checkStored(t, t.TempDir()); err != nil {
		t.Fatal(err)
	}
	if err := checkStored(t, "testdata"); scenario.CodeOf(err) != 1047 {
		t.Errorf("got %v", err)
	}
}

func FuzzRevocationFile(f *testing.F) {
	f.Add(must(os.ReadFile(filepath.Join("testdata", fileName))))
	f.Fuzz(func(t *testing.T, content []byte) {
		dir := t.TempDir()
		must(0, os.WriteFile(filepath.Join(dir, fileName), content, 0o600))
		if checkStored(t, dir) == nil {
			t.Fatal("a changed file frees the certificate")
		}
	})
}
