//go:build machine

package machine

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"apdugate/build/internal/harness"
	"apdugate/build/machine/internal/guest"
)

const (
	// keepVariable names a folder in which the saved machine outlasts the run. A later run only installs
	// the new package on it, if that differs.
	keepVariable = "MACHINE_KEEP"
	// packageVariable names a package for arm64 to test in place of this checkout's.
	packageVariable = "MACHINE_PACKAGE"

	packageName = "apdugate_1.0.0_arm64.deb"
)

// documented returns the command of docs/operations.md that starts with these words.
func documented(t *testing.T, start string) string {
	t.Helper()
	page := strings.ReplaceAll(string(must(os.ReadFile("../../docs/operations.md"))), "\\\n", "")
	match := regexp.MustCompile(`(?m)^(` + regexp.QuoteMeta(start) + `[^#\n]*?)[ &]*(#.*)?$`).FindStringSubmatch(page)
	if match == nil {
		t.Fatalf("docs/operations.md has no command %q", start)
	}
	return match[1]
}

// documentedInventory returns the one TOML block of docs/operations.md.
func documentedInventory(t *testing.T) string {
	t.Helper()
	_, rest, found := strings.Cut(string(must(os.ReadFile("../../docs/operations.md"))), "```toml\n")
	if !found {
		t.Fatal("docs/operations.md has no inventory")
	}
	inventory, _, _ := strings.Cut(rest, "```")
	return inventory
}

// original is the machine that all tests start from.
var original struct {
	image string
	// folder holds the guest's disk and memory, its package, and the site's keys in site/.
	folder string
	tried  bool
	ready  bool
}

// prepareOriginal does its work once in a run.
func prepareOriginal(t *testing.T) {
	t.Helper()
	if !original.tried {
		original.tried = true
		original.image = harness.Outside(t, "build/machine/image/make")
		original.folder = cmp.Or(os.Getenv(keepVariable), filepath.Join(os.Getenv(harness.BinariesVariable), "machine"))
		if _, err := os.Stat(filepath.Join(original.folder, packageName)); err == nil {
			original.ready = step(t, "reinstall", reinstall)
		} else {
			original.ready = step(t, "operations.md", followOperations)
		}
	}
	if !original.ready {
		t.Fatal("the gateway could not be set up; see the first test")
	}
}

// step is a subtest, so that its servers end with it.
func step(t *testing.T, name string, do func(*testing.T)) (passed bool) {
	t.Run(name, func(t *testing.T) {
		do(t)
		passed = !t.Failed()
	})
	return passed
}

func packageUnderTest(t *testing.T) string {
	path := filepath.Join(t.TempDir(), packageName)
	source := os.Getenv(packageVariable)
	if source == "" {
		source = filepath.Join(harness.Release(t, "1.0.0", "arm64"), packageName)
	}
	harness.Run(t, ".", fmt.Sprintf("cp %q %q", source, path))
	return path
}

func followOperations(t *testing.T) {
	pi := guest.New(t, original.image)
	pi.PowerOn(guest.Virt)
	deb := packageUnderTest(t) // meanwhile

	site := harness.Site{T: t, Dir: filepath.Join(original.folder, "site")}
	harness.Run(t, ".", fmt.Sprintf("rm -rf %q; mkdir -p %[1]q", site.Dir))
	site.Run(documented(t, "apdugatectl pki init"))
	site.Run(documented(t, "apdugatectl release key"))
	harness.WriteFile(site.Path(harness.InventoryName), documentedInventory(t))
	b := newBed(site, pi) // which writes the broker's ACL from it

	pi.AwaitLogin()
	wantText(t, pi.Run("systemctl is-system-running --wait"), "running")
	wantText(t, pi.Refused("dpkg --status pcscd"), "not installed")
	reader := b.plugReader(1, "", newCard())
	pi.Copy(deb, site.Path("release.pub"), site.Path("pki/broker-ca.pem"), site.Path("pki/signer-ca.pem"))
	pi.RunAs(guest.Pi, documented(t, "sudo apt update"))
	pi.RunAs(guest.Pi, "yes | "+documented(t, "sudo apt install"))
	wantText(t, pi.Run("systemctl show -p ActiveState -p NRestarts apdugate"), "ActiveState=inactive", "NRestarts=0")

	pi.RunAs(guest.Pi, documented(t, "sudo apdugate enrol --device"))
	harness.WriteFile(site.Path("device.csr"), pi.RunAs(guest.Pi, "cat /etc/apdugate/device.csr"))
	site.Run(documented(t, "apdugatectl pki device"))
	pi.Copy(site.Path("gw-07.pem"))
	pi.RunAs(guest.Pi, documented(t, "sudo apdugate enrol --cert"))
	findings, err := pi.TryAs(guest.Pi, documented(t, "sudo systemctl restart apdugate && sudo apdugate doctor"))
	if err != nil { // on a crowded host, pcscd takes longer to start than doctor waits
		t.Logf("the first doctor said:\n%s", findings)
	}
	wantText(t, findings, "ok configuration", "version 1.0.0 runs as gw-07")
	b.awaitCard(reader)
	b.awaitHealthyDoctor()
	reader.TakeLog()
	transcript := site.Run(documented(t, "echo '00 B0 82 00 00' | apdugatectl send"))
	wantText(t, transcript, fmt.Sprintf("< % X < 9000", serialNumber.Data()))
	wantCommands(t, reader, readGDO)

	reader.unplug()
	save(t, pi, deb)
}

func reinstall(t *testing.T) {
	deb := packageUnderTest(t)
	if bytes.Equal(must(os.ReadFile(deb)), must(os.ReadFile(filepath.Join(original.folder, packageName)))) {
		return
	}
	pi := guest.From(t, original.image, original.folder)
	pi.Resume(original.folder)
	pi.Copy(deb)
	pi.RunAs(guest.Pi, "sudo dpkg --install "+packageName)
	save(t, pi, deb)
}

// save stops the gateway, so that each test can configure it before its start. pcscd is slow to start, and runs on.
func save(t *testing.T, pi *guest.Machine, deb string) {
	pi.Run("systemctl stop apdugate; rm -f /var/lib/apdugate/*; systemctl start pcscd")
	pi.Save(original.folder)
	harness.Run(t, original.folder, fmt.Sprintf("cp %q .", deb))
}

func TestFromThePackageToASignedSession(t *testing.T) {
	b := startGateway(t, "")
	reader := b.plugReader(1, "", newCard())
	b.wantServing(reader)
	b.awaitHealthyDoctor()
	wantText(t, b.pi.Run("apdugate selftest"), "eGK", "T=1", "reader and card work")

	// polkit admits the agent's user, and no other.
	const probe = "apdugate doctor --user "
	wantText(t, b.pi.Run(probe+"apdugate"), "ok pcscd")
	wantText(t, b.pi.Refused(probe+"nobody"), "FAIL polkit")

	const process = "/proc/$(systemctl show --value -p MainPID apdugate)"
	state := b.pi.Run("stat -c user=%U " + process + "; cat " + process + "/status")
	wantText(t, state, "user=apdugate", "CapBnd: 0000000000000000", "NoNewPrivs: 1", "Seccomp: 2")
}
