//go:build e2e

package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ebitengine/purego"

	"apdugate/agent/control"
	"apdugate/build/internal/harness"
)

// The local user and the technician are Debian's account "nobody". /run is the tests' own.
const (
	nobodyID     = 65534
	nobodysRun   = "/run/apdugate"
	publicSocket = nobodysRun + "/control.sock" // the default, which the program finds without a configuration
	// puppetVariable turns this test program into a puppet, which does as its standard input says.
	puppetVariable = "APDUGATE_E2E_PUPPET"
)

// installForNobody lets that account reach the program, the control socket and pcscd, as on a real gateway.
func installForNobody(t *testing.T, sections string) *installation {
	if os.Getenv(harness.RealRootVariable) == "" && os.Getenv("CI") == "" {
		t.Skip("this test needs root; the scripts in build/ use sudo")
	}
	t.Cleanup(func() { run(t, "/", "rm -r "+nobodysRun+"; chmod 750 /run/pcscd") })
	run(t, "/", `install -D -m 755 "$(command -v apdugate)" `+nobodysRun+"/apdugate; chmod 755 /run/pcscd")
	return install(t, newLabelCard(), editsForNobody(sections)...)
}

func editsForNobody(sections string) []string {
	return []string{`"control.sock"`, strconv.Quote(publicSocket), "[trust]", sections + "[trust]"}
}

// apdugateAsNobody is the start of a shell command. The account claims to have come through sudo, which only root may claim.
var apdugateAsNobody = fmt.Sprintf(
	"setpriv --reuid %d --regid %[1]d --clear-groups env SUDO_USER=root %s/apdugate ", nobodyID, nobodysRun)

// puppet is a process of that account.
type puppet struct {
	orders  io.WriteCloser
	answers *bufio.Scanner
	// quit closes all that it has open.
	quit func()
}

func startPuppet(t *testing.T, role string) *puppet {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Env, cmd.Dir, cmd.Stderr = []string{puppetVariable + "=" + role}, "/", os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobodyID, Gid: nobodyID}}
	p := &puppet{orders: must(cmd.StdinPipe()), answers: bufio.NewScanner(must(cmd.StdoutPipe()))}
	must(0, cmd.Start())
	p.quit = func() {
		cancel()
		_ = cmd.Wait() // it was killed
	}
	t.Cleanup(p.quit)
	return p
}

func (p *puppet) ask(order string) string {
	must(fmt.Fprintln(p.orders, order))
	p.answers.Scan()
	return p.answers.Text()
}

// request is for a puppet on the control socket.
func (p *puppet) request(request control.Request) (response control.Response) {
	request.SudoUser = "root"
	must(0, json.Unmarshal([]byte(p.ask(string(must(json.Marshal(request))))), &response))
	return response
}

const (
	onControlSocket = "control"
	onPCSCD         = "pcscd"
)

func init() {
	switch os.Getenv(puppetVariable) {
	case onControlSocket:
		conn := must(new(net.Dialer).DialContext(context.Background(), "unix", publicSocket))
		go func() { _, _ = io.Copy(conn, os.Stdin) }()
		_, _ = io.Copy(os.Stdout, conn)
	case onPCSCD:
		obeyOnPCSCD()
	default:
		return
	}
	os.Exit(0)
}

// obeyOnPCSCD takes "connect MODE", "begin", "send LABEL" and "disconnect", and answers with PC/SC's return code.
// It calls the library itself, since our driver knows only exclusive access.
func obeyOnPCSCD() {
	const systemScope, anyProtocol, leaveCard = 2, 3, 0
	var (
		establish  func(scope uint, _, _ uintptr, context *int) int
		connect    func(context int, reader string, mode, protocols uint, card *int, protocol *uint) int
		transmit   func(card int, pci *[2]uint, command []byte, size uint, _ uintptr, response []byte, room *uint) int
		begin      func(card int) int
		disconnect func(card int, disposition uint) int
	)
	library := must(purego.Dlopen("libpcsclite.so.1", purego.RTLD_NOW))
	purego.RegisterLibFunc(&establish, library, "SCardEstablishContext")
	purego.RegisterLibFunc(&connect, library, "SCardConnect")
	purego.RegisterLibFunc(&begin, library, "SCardBeginTransaction")
	purego.RegisterLibFunc(&transmit, library, "SCardTransmit")
	purego.RegisterLibFunc(&disconnect, library, "SCardDisconnect")
	var context, card int
	var protocol uint
	establish(systemScope, 0, 0, &context)
	for orders := bufio.NewScanner(os.Stdin); orders.Scan(); {
		var code int
		switch verb, argument, _ := strings.Cut(orders.Text(), " "); verb {
		case "connect":
			mode := uint(must(strconv.ParseUint(argument, 10, 8)))
			code = connect(context, "Virtual PCD 00 00", mode, anyProtocol, &card, &protocol)
		case "begin":
			code = begin(card)
		case "send":
			command, response := labelled(argument), make([]byte, 258)
			code = transmit(card, &[2]uint{protocol, 16}, command, uint(len(command)), 0, response, new(uint(258)))
		case "disconnect":
			code = disconnect(card, leaveCard)
		}
		fmt.Printf("%X\n", code)
	}
}
