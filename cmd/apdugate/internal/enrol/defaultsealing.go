package enrol

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/certfile"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// settleSealing is the second step's part. Sealing that is on has to work with the certificate. A new gateway
// gets it if it can, and any other stays as it is.
func (e *Enrolment) settleSealing(
	ctx context.Context, cfg *config.Config, own certs.Identity,
) (state SealingState, written []string, err error) {
	old, err := text.ReadFile(e.ConfigFile)
	if err != nil {
		return state, nil, err
	}
	if cfg.Sealing.IsOn() {
		if err := checkIdentity(own, cfg.Device); err != nil {
			return state, nil, cli.Hint(fmt.Errorf("sealing is on, and cannot work with this certificate: %w", err),
				"get another, or run the first step again with --no-sealing")
		}
	}
	if cfg.Sealing.IsOn() || isDeclined(old) || !cli.AwaitsCertificate(cfg) {
		return describeSealing(cfg, old), nil, nil
	}
	ca, obstacle := e.defaultClientCA(cfg, own)
	if obstacle != nil {
		return SealingState{Detail: "off: " + obstacle.Error()}, nil, nil
	}
	configuration, sealed, obstacle := e.withSealing(cfg, old)
	if obstacle != nil {
		return SealingState{Detail: "off: " + obstacle.Error()}, nil, nil
	}
	written, err = e.write(ctx, []cli.File{e.clientCAFile(ca)})
	if err != nil {
		return state, nil, err
	}
	if err := replaceContent(e.ConfigFile, configuration); err != nil {
		return state, nil, err
	}
	state = describeSealing(sealed, configuration)
	state.Detail += fmt.Sprintf("; the clients' CA is %.64q, which issued this gateway's certificate", certs.Name(ca))
	return state, append(written, e.ConfigFile), nil
}

const nameTheCA = "; run the first step again with --client-ca FILE"

// defaultClientCA returns the CA that has signed the gateway's certificate, or why sealing is better left off.
// A CA's place in mqtt.ca counts for nothing, since it may only be the broker's.
func (e *Enrolment) defaultClientCA(cfg *config.Config, own certs.Identity) (*x509.Certificate, error) {
	if err := checkIdentity(own, cfg.Device); err != nil {
		return nil, err
	}
	brokerCAs, _ := readBrokerCAs(cfg.MQTT.CA) // there may be none
	known := slices.Concat(own.Chain[1:], brokerCAs)
	i := slices.IndexFunc(known, func(ca *x509.Certificate) bool {
		return time.Now().Before(ca.NotAfter) && own.Chain[0].CheckSignatureFrom(ca) == nil
	})
	if i < 0 {
		return nil, errors.New("no valid CA at hand has issued this certificate" + nameTheCA)
	}
	ca := known[i]
	if e.isPublic(ca, known) {
		return nil, fmt.Errorf("%.64q is a public CA, or this system trusts it as one%s", certs.Name(ca), nameTheCA)
	}
	if err := checkIssuer(cfg, ca, own.Chain[0]); err != nil {
		return nil, fmt.Errorf("%w%s", err, nameTheCA)
	}
	present, err := text.ReadFile(e.path(clientCAName))
	if !errors.Is(err, fs.ErrNotExist) && !slices.Equal(present, e.clientCAFile(ca).Content) {
		return nil, errors.New(e.path(clientCAName) + " holds something else" + nameTheCA)
	}
	if version := e.RollbackWithoutSealing(); version != "" {
		return nil, errors.New(describeRollback(version) + nameTheCA)
	}
	return ca, nil
}

func (e *Enrolment) clientCAFile(ca *x509.Certificate) cli.File {
	return publicFile(e.path(clientCAName), certfile.Encode([]*x509.Certificate{ca}))
}

// checkIssuer refuses a CA that the gateway would. It does not go by the clock, which on a new Pi is often behind.
func checkIssuer(cfg *config.Config, ca, issued *x509.Certificate) error {
	distrust, err := trust.ReadKeys(cfg.Trust.Distrust...)
	if err != nil {
		return err
	}
	verifier, err := trust.New(trust.Config{
		Anchors:  []*x509.Certificate{ca},
		Distrust: distrust,
		OCSP:     trust.OCSPOff,
		Now: func() time.Time {
			return slices.MaxFunc([]time.Time{ca.NotBefore, issued.NotBefore}, time.Time.Compare)
		},
	})
	if err != nil {
		return err
	}
	defer verifier.Close()
	if err := verifier.Check(context.Background(), trust.Credentials{Signer: issued}); err != nil {
		return errors.New(scenario.MessageOf(err)) // its codes are about signers of scenarios
	}
	return nil
}

// webPolicies starts the policy OIDs of the CA/Browser Forum. They mark a public CA where the system lacks its root.
const webPolicies = "2.23.140."

// isPublic reports whether strangers may get certificates from a CA.
func (e *Enrolment) isPublic(ca *x509.Certificate, others []*x509.Certificate) bool {
	if slices.ContainsFunc(ca.Policies, func(oid x509.OID) bool { return strings.HasPrefix(oid.String(), webPolicies) }) {
		return true
	}
	options := x509.VerifyOptions{
		Roots:         e.PublicRoots,
		Intermediates: x509.NewCertPool(),
		CurrentTime:   ca.NotBefore,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, other := range others {
		options.Intermediates.AddCert(other)
	}
	_, thenErr := ca.Verify(options)
	options.CurrentTime = time.Now()
	_, nowErr := ca.Verify(options)
	return thenErr == nil || nowErr == nil
}

func (e *Enrolment) warnOfPublicCAs(cas []*x509.Certificate) {
	for _, ca := range cas {
		if e.isPublic(ca, cas) {
			e.warn(fmt.Sprintf("%.64q seems to be a public CA: whoever it certifies under a client's name "+
				"can seal as that client", certs.Name(ca)))
		}
	}
}

// withSealing adds the section where the first step would, and leaves the rest of the file as someone may have edited it.
func (e *Enrolment) withSealing(cfg *config.Config, old []byte) ([]byte, *config.Config, error) {
	const firstRule = "\n[[access]]\n"
	before, after, hasRule := strings.Cut(text.Decode(old), firstRule)
	file := &tomlFile{content: []byte(before)}
	sealingSettings{clientCAs: []string{clientCAName}}.write(file)
	if hasRule {
		file.content = append(file.content, firstRule+after...)
	}
	sealed, err := config.Parse(e.ConfigFile, file.content)
	if err == nil {
		rest := *sealed
		rest.Sealing = cfg.Sealing
		if sealed.Sealing.IsOn() && reflect.DeepEqual(&rest, cfg) {
			return file.content, sealed, nil
		}
	}
	return nil, nil, errors.New("[sealing] cannot be added to " + e.ConfigFile + "; set client_ca there yourself")
}

// replaceContent keeps a file's mode and group, and a link to it.
func replaceContent(path string, content []byte) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	file := cli.File{Path: path, Mode: info.Mode().Perm(), Content: content}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok {
		file.Group = int(owner.Gid)
	}
	return cli.ReplaceFile(file)
}
