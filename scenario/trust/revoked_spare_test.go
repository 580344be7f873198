package trust_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/ocsp"
)

const spareName = "revocations-1.spare.json"

func TestRevocationSeenWhileTheFileIsDamagedOutlastsARestart(t *testing.T) {
	w := newWorld(t)
	dir := t.TempDir()
	path := filepath.Join(dir, fileName)
	first := w.signer
	w.check(w.verifier(keptIn(dir)), 1047, w.response(w.ca, revoked))
	whole := must(os.ReadFile(path))
	must(0, os.Truncate(path, 0))

	w.signer = w.issue(nil)
	w.responderSays(revoked)
	w.check(w.verifier(keptIn(dir)), 1047)
	w.responderSays(func(r *ocsp.Response) { r.Status = ocsp.Good })
	w.check(w.verifier(keptIn(dir)), 1047)

	must(0, os.WriteFile(path, whole, 0o600))
	w.check(w.verifier(keptIn(dir)), 1047)
	if left := must(os.ReadDir(dir)); len(left) != 1 {
		t.Errorf("the folder holds %v", left)
	}
	v := w.verifier(keptIn(dir))
	w.check(v, 1047)
	w.signer = first
	w.check(v, 1047)
}

func TestDamagedSpareFileIsLeftAlone(t *testing.T) {
	w := newWorld(t)
	dir := t.TempDir()
	spare := filepath.Join(dir, spareName)
	must(0, os.WriteFile(spare, []byte("{"), 0o600))
	v := w.verifier(keptIn(dir))
	w.wantWarning(v, spareName)
	w.responderSays(revoked)
	w.check(v, 1047)
	w.responderSays(nil)
	w.check(w.verifier(keptIn(dir)), 1047)

	must(0, os.Truncate(filepath.Join(dir, fileName), 0))
	v = w.verifier(keptIn(dir))
	w.wantWarning(v, "a restart would forget")
	w.responderSays(revoked)
	w.check(v, 1047)
	if string(must(os.ReadFile(spare))) != "{" {
		t.Error("the spare file was replaced")
	}
}
