package release

import (
	"crypto/ed25519"
	"debug/elf"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
	"apdugate/scenario/certs"
)

var now = time.Unix(1_800_000_000, 0)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newKey(t *testing.T) ([]ed25519.PrivateKey, []ed25519.PublicKey) {
	t.Helper()
	base := filepath.Join(t.TempDir(), "release")
	check(t, CreateKey(base))
	if CreateKey(base) == nil {
		t.Error("it has overwritten a key")
	}
	private, err := ReadKeys(certs.Reader{}, base+".key")
	check(t, err)
	public, err := config.Update{Keys: []string{base + ".pub"}}.ReadKeys()
	check(t, err)
	return private, public
}

// newFolder makes programs that are an ELF header and no more.
func newFolder(t *testing.T, programs map[string]elf.Machine) string {
	t.Helper()
	folder := t.TempDir()
	for name, machine := range programs {
		header := elf.Header64{Ident: [16]byte{0x7F, 'E', 'L', 'F', 2, 1, 1}, Machine: uint16(machine), Version: 1}
		content, err := binary.Append(nil, binary.LittleEndian, header)
		check(t, err)
		check(t, os.WriteFile(filepath.Join(folder, name), content, 0o600))
	}
	return folder
}

func TestOnlyWhatWasSignedVerifies(t *testing.T) {
	private, public := newKey(t)
	_, strangers := newKey(t)
	folder := newFolder(t, map[string]elf.Machine{
		"apdugate_1.2.3_amd64": elf.EM_X86_64, "apdugate_1.2.3_arm64": elf.EM_AARCH64, "apdugate_1.2.3_arm64.deb": 0,
	})
	for given, want := range map[uint64]uint64{0: 1_800_000_000, 7: 7} {
		_, err := Sign(folder, given, now, private)
		check(t, err)
		signed, _, err := cli.ReadRelease(folder)
		check(t, err)
		manifest, err := Verify(signed, folder, public)
		if err != nil || manifest.Version != "1.2.3" || manifest.Sequence != want || len(manifest.Programs) != 2 {
			t.Errorf("got %+v, %v", manifest, err)
		}
	}
	signed, _, err := cli.ReadRelease(folder)
	check(t, err)
	if _, err := Verify(signed, folder, strangers); err == nil {
		t.Error("it verifies with another key")
	}
	check(t, os.WriteFile(filepath.Join(folder, "apdugate_1.2.3_arm64"), make([]byte, 64), 0o600))
	if _, err := Verify(signed, folder, public); err == nil || !strings.Contains(err.Error(), "_arm64") {
		t.Errorf("a changed program gives %v", err)
	}
}

func TestBadFolderIsNotSigned(t *testing.T) {
	private, _ := newKey(t)
	for words, programs := range map[string]map[string]elf.Machine{
		"holds no file named like":      {"readme": 0},
		"whole Linux program for arm64": {"apdugate_1.0.0_arm64": elf.EM_X86_64},
		"both 1.0.0 and 1.0.1":          {"apdugate_1.0.0_amd64": elf.EM_X86_64, "apdugate_1.0.1_arm64": elf.EM_AARCH64},
	} {
		folder := newFolder(t, programs)
		if _, err := Sign(folder, 0, now, private); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
		if _, err := os.Stat(filepath.Join(folder, firmware.ReleaseFile)); err == nil {
			t.Errorf("%s: it wrote a release", words)
		}
	}
}
