// Package enrol sets a gateway up, in two steps.
//
// [Enrolment.Begin] makes the key, a certificate request and the configuration, and
// [Enrolment.TakeCertificate] stores the certificate that answers the request. Each step first
// checks its input and gathers its files in memory, and writes only then, so a refusal leaves
// nothing behind. Each can be run again: what is in place stays, and the key is never replaced.
//
// Sealing that options ask for is written by the first step. Otherwise the second turns it on, since only
// the certificate tells which CA vouches for the gateway.
//
// A new section of the configuration needs a field in [settings], a method that writes it and a
// line in [settings.encode]. A file that goes with it is added in [Enrolment.plan].
package enrol

import (
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

// The files that lie beside the configuration.
const (
	keyName           = "device.key"
	requestName       = "device.csr"
	certName          = "device.pem"
	brokerCAName      = "broker-ca.pem"
	anchorsName       = "signer-ca.pem"
	clientCAName      = "client-ca.pem"
	releaseKeyName    = "release.pub"
	proxyPasswordName = "proxy-password"
)

// Console asks a person for one line. It fails with [io.EOF] if they leave.
type Console interface {
	Ask(ctx context.Context, prompt string) (string, error)
}

// Enrolment is what both steps need.
type Enrolment struct {
	// ConfigFile need not exist. The other files go into its folder.
	ConfigFile string
	// Force allows replacing files that differ.
	Force bool
	// Console is nil if nobody can be asked.
	Console Console
	// Messages takes warnings, and remarks between questions.
	Messages io.Writer
	// ReadInput reads the certificate's file, and also returns its name for errors.
	ReadInput func(path string) (name string, data []byte, err error)
	Systemctl systemd.Command
	// RollbackWithoutSealing names a version that a rollback can lead to and that does not know [sealing], if any.
	RollbackWithoutSealing func() (version string)
	// PublicRoots replaces the system's if set.
	PublicRoots *x509.CertPool
}

// Options are the choices of the first step. Errors call them by their flags.
type Options struct {
	Device         string
	Brokers        []string
	CAFile         string
	AnchorFiles    []string
	Clients        []string
	Mandant        string
	Workplace      string
	ReleaseKeyFile string
	PN532Bus       string
	Network        Network
	Sealing        Sealing
}

// HasAny reports whether a choice was made, apart from those that have a default.
func (o *Options) HasAny() bool {
	return o.Device+o.CAFile+o.ReleaseKeyFile+o.PN532Bus != "" ||
		len(o.Brokers)+len(o.AnchorFiles)+len(o.Clients) > 0 ||
		o.Network.hasAny() || o.Sealing.hasAny()
}

// Result is what a step did, and what is to be done next.
type Result struct {
	Device  string       `json:"device"`
	Written []string     `json:"written"`
	Request string       `json:"request,omitempty"`
	Next    string       `json:"next"`
	Sealing SealingState `json:"sealing"`
}

const nextAfterBegin = "have this request signed, as with: apdugatectl pki device %s --csr %s. " +
	"Then run: sudo apdugate enrol --cert FILE"

// Begin is the first step. It asks at the console if an option that is needed is missing.
func (e *Enrolment) Begin(ctx context.Context, options Options) (Result, error) {
	if err := e.complete(ctx, &options); err != nil {
		return Result{}, err
	}
	old, _ := text.ReadFile(e.ConfigFile) // there may be none, and write reports one that cannot be read
	files, configuration, err := e.plan(options, old)
	if err != nil {
		return Result{}, cli.Usage(err)
	}
	key, request, err := e.identityFiles(options.Device)
	if err != nil {
		return Result{}, err
	}
	if err := e.checkAskedSealing(options, key.Content); err != nil {
		return Result{}, err
	}
	files = append(files, key, request)
	if err := os.MkdirAll(e.folder(), 0o755); err != nil { //nolint:gosec // the agent's user has to get in
		return Result{}, err
	}
	if e.lacksCertificate() {
		files = append(files, pendingNote(e.path(certName)))
	}
	files = append(files, publicFile(e.ConfigFile, configuration))
	e.warnOfDroppedKeys(old, configuration)
	written, err := e.write(ctx, files)
	if err != nil {
		return Result{}, err
	}
	return Result{
		Device:  options.Device,
		Written: written,
		Request: string(request.Content),
		Next:    fmt.Sprintf(nextAfterBegin, options.Device, requestName),
		Sealing: e.sealingAfterBegin(configuration),
	}, nil
}

// plan returns the configuration that is to follow old, and the copies of the files that it names.
func (e *Enrolment) plan(options Options, old []byte) (files []cli.File, configuration []byte, err error) {
	trustFiles, err := e.copyTrustFiles(options)
	if err != nil {
		return nil, nil, err
	}
	network := e.readNetwork(old).with(options.Network)
	networkFiles, err := e.copyProxyPassword(options.Network.ProxyPasswordFile)
	if err != nil {
		return nil, nil, err
	}
	limits, err := readTrustLimits(e.ConfigFile, old)
	if err != nil {
		return nil, nil, err
	}
	sealing, err := e.planSealing(options, old)
	if err != nil {
		return nil, nil, err
	}
	fresh := &settings{options: options, network: network, limits: limits, sealing: sealing}
	configuration = fresh.encode()
	if _, err := config.Parse("the configuration", configuration); err != nil {
		return nil, nil, err
	}
	return append(trustFiles, networkFiles...), configuration, nil
}

func (e *Enrolment) folder() string { return filepath.Dir(e.ConfigFile) }

func (e *Enrolment) path(name string) string { return filepath.Join(e.folder(), name) }

func (e *Enrolment) warn(message string) { cli.Fprintf(e.Messages, "apdugate: warning: %s\n", message) }
