//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"
)

func TestDarkLEDFailsTheSelfTest(t *testing.T) {
	s := newSite(t)
	s.configure("[trust]", "[leds]\nbusy = 'no such line'\n[trust]")
	s.diagnose("FAIL LEDs an LED is dark: busy: ")
	s.launch("apdugate run --config gateway.toml").await("no connection to the broker")
	output, err := try(t, s.dir, "apdugate selftest --config gateway.toml --leds on")
	failed, _ := errors.AsType[*exec.ExitError](err)
	if failed == nil || failed.ExitCode() != 1 || !strings.Contains(output, "an LED is dark: busy: ") {
		t.Errorf("selftest gives %v and:\n%s", err, output)
	}
	if output, _ := try(t, s.dir, "apdugate status --config gateway.toml"); !strings.Contains(output, "an LED is dark") {
		t.Errorf("status says:\n%s", output)
	}
	s.diagnose("ok agent|FAIL agent it is not connected", "FAIL LEDs an LED is dark: busy: ")
}

func TestGettyOnThePortIsNamed(t *testing.T) {
	s := newSite(t)
	far, near, err := pty.Open()
	must(0, err)
	defer far.Close()
	defer near.Close()
	terminal := strings.TrimPrefix(near.Name(), "/dev/")
	getty := s.launch("/sbin/agetty --local-line --login-program /bin/false " + terminal)
	must(far.Read(make([]byte, 1))) // its greeting
	const reader = "[[reader]]\ndriver = 'pn532'\nname = 'front'\nbus = 'uart'\nport = %q\n[trust]"
	s.configure("[trust]", fmt.Sprintf(reader, near.Name()))
	named := "a login console holds " + terminal
	s.diagnose("FAIL PN532 .*" + named + " fix: take console=")

	gateway := s.launch("apdugate run --config gateway.toml")
	gateway.await(named)
	if output, _ := try(t, s.dir, "apdugate status --config gateway.toml"); !strings.Contains(output, named) {
		t.Errorf("status says:\n%s", output)
	}
	s.diagnose("FAIL PN532 .*" + named)
	getty.stop(syscall.SIGKILL)
	gateway.await("the chip does not answer")
}
