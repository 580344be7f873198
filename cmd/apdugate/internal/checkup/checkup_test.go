package checkup

import (
	"crypto/x509"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/doctor"
	"apdugate/cmd/internal/cli"
)

func TestWhoseRightsAreTaken(t *testing.T) {
	for _, c := range []struct {
		checkup           Checkup
		delegate          string
		isOther, isMisuse bool
	}{
		{checkup: Checkup{}},
		{checkup: Checkup{IsRoot: true, Options: doctor.Options{Path: "other.toml"}}},
		{checkup: Checkup{IsRoot: true, User: "root"}, isOther: true},
		{checkup: Checkup{IsRoot: true, User: "root"}, delegate: "1"},
		{checkup: Checkup{IsRoot: true, User: "no-such-user"}, isMisuse: true},
		{checkup: Checkup{User: "root"}, isMisuse: true},
	} {
		t.Setenv(delegateVariable, c.delegate)
		account, err := c.checkup.otherAccount()
		if (account != nil) != c.isOther || cli.IsUsage(err) != c.isMisuse {
			t.Errorf("%+v: got %v, %v", c, account, err)
		}
	}
}

func TestTheDelegateGetsTheSignerOnItsInput(t *testing.T) {
	checkup := Checkup{ProgramName: "apdugate", Options: doctor.Options{Path: "-odd", Signer: []*x509.Certificate{{Raw: []byte{1}}}}}
	child := checkup.delegateCommand(t.Context(), &syscall.Credential{Uid: 7})
	input, _ := io.ReadAll(child.Stdin)
	if !slices.Equal(child.Args, []string{"apdugate", "doctor", "--config=-odd", "--signer=-"}) || !strings.Contains(string(input), "\nAQ==\n") {
		t.Errorf("got %q with %q", child.Args, input)
	}
	if child.SysProcAttr.Credential.Uid != 7 || !slices.Contains(child.Env, delegateVariable+"=1") {
		t.Error("it keeps root's rights, or would delegate again")
	}
}

func TestFindingsBeforeACrashAreKept(t *testing.T) {
	var checks []string
	readFindings(strings.NewReader(`{"check":"clock"} {"check":"broker"} {"che`), func(f doctor.Finding) { checks = append(checks, f.Check) })
	if !slices.Equal(checks, []string{"clock", "broker"}) {
		t.Errorf("got %q", checks)
	}
}
