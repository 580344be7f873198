//go:build e2e

package e2e

import (
	"debug/buildinfo"
	"fmt"
	"strings"
	"testing"
)

func TestMainJobOnARM(t *testing.T) {
	folder := release(t, "1.0.0", "arm64 armhf")
	for architecture, qemu := range map[string]string{"arm64": "qemu-aarch64", "armhf": "qemu-arm"} {
		onARM := func(t *testing.T, egk sampleEGK) {
			s := newSite(t)
			s.run(fmt.Sprintf("dpkg-deb --extract %q/apdugate_1.0.0_%s.deb .", folder, architecture))
			s.program = fmt.Sprintf("%s -L %s usr/bin/apdugate", qemu, outside(t, "build/root bookworm "+architecture))
			s.configure()
			if output, _ := try(t, s.dir, s.program+" doctor --config gateway.toml"); !strings.Contains(output, "pcscd is not running (0x8010001D)") {
				t.Errorf("a return code with its top bit set came out as:\n%s", output)
			}
			mainJob(t, s, egk)
			// Debian's own libraries need ARMv7, so qemu cannot show this.
			if info := must(buildinfo.ReadFile(s.path("usr/bin/apdugate"))).String(); architecture == "armhf" && !strings.Contains(info, "GOARM=6") {
				t.Errorf("it is not for ARMv6:\n%s", info)
			}
		}
		t.Run(architecture, func(t *testing.T) { forEachEGK(t, onARM) })
	}
}

func TestReleaseIsReproducible(t *testing.T) {
	first, dir := release(t, "1.0.0", hostArchitecture), t.TempDir()
	outside(t, fmt.Sprintf(`umask 077; mkdir %[1]s/copy
		git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x --touch --no-same-permissions -C %[1]s/copy
		export SOURCE_DATE_EPOCH=$(git log -1 --format=%%ct) VERSION=1.0.0 PROGRAMS=apdugate TZ=Asia/Tokyo
		cd %[1]s/copy && build/release %[2]s`, dir, hostArchitecture))
	run(t, dir, fmt.Sprintf("cd copy/dist; sha256sum --check %q/SHA256SUMS", first))
}

func TestManualAndCompletion(t *testing.T) {
	output := run(t, t.TempDir(), `for program in apdugate apdugatectl; do
			$program manual | LC_ALL=C.UTF-8 man --warnings --local-file - 2>warnings
			[ ! -s warnings ] || { cat warnings; exit 1; }
			source <($program completion bash)
		done
		COMP_WORDS=(apdugate --config x update ro) COMP_CWORD=4; _apdugate_words; echo "<${COMPREPLY[*]}>"
		COMP_WORDS=(apdugatectl fleet rollout --wa) COMP_CWORD=3; _apdugatectl_words; echo "<${COMPREPLY[*]}>"`)
	for _, want := range []string{"apdugate update install", "--max-failures", "<rollback>", "<--wave --wave-timeout>"} {
		if !strings.Contains(output, want) {
			t.Errorf("%q is missing from:\n%s", want, output)
		}
	}
}
