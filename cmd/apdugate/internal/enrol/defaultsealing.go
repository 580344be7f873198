package enrol

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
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
		e.warnOfFormerCA(cfg, own)
	}
	if cfg.Sealing.IsOn() || isDeclined(old) || !cli.AwaitsCertificate(cfg) {
		return describeSealing(cfg, old), nil, nil
	}
	ca, obstacle := e.defaultClientCA(cfg, own)
	if obstacle != nil {
		return offBecause(obstacle), nil, nil
	}
	configuration, sealed, obstacle := e.withSealing(cfg, old)
	if obstacle != nil {
		return offBecause(obstacle), nil, nil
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

// warnOfFormerCA is for a gateway that changes its CA. Whoever has the former one's key could still be any client.
func (e *Enrolment) warnOfFormerCA(cfg *config.Config, own certs.Identity) {
	former, err := certs.ReadFiles(cfg.MQTT.Cert)
	if err != nil {
		return // it has had none
	}
	cas, _ := cfg.Sealing.ReadClientCAs() // doctor reports a file that cannot be read
	for _, ca := range cas {
		if certs.LeafFirst(former)[0].CheckSignatureFrom(ca) == nil && own.Chain[0].CheckSignatureFrom(ca) != nil {
			e.warn(fmt.Sprintf("the clients' CA is still %.64q, which issued the former certificate; "+
				"if they have moved too, run the first step with --client-ca FILE --force", certs.Name(ca)))
		}
	}
}

func offBecause(obstacle error) SealingState { return SealingState{Detail: "off: " + obstacle.Error()} }

// withSealing adds the section where the first step would, and keeps what someone may have edited since.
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
