package enrol

import (
	"crypto/x509"
	"fmt"
	"os"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/certfile"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// copyTrustFiles checks the CAs and the release key, and returns them as they are to lie in the folder.
func (e *Enrolment) copyTrustFiles(options Options) ([]cli.File, error) {
	var files []cli.File
	add := func(name string, content []byte, sources ...string) {
		isInPlace := len(sources) == 1 && isSameFile(e.path(name), sources[0])
		if !isInPlace {
			files = append(files, publicFile(e.path(name), content))
		}
	}
	anchors, err := readAnchors(options.AnchorFiles)
	if err != nil {
		return nil, fmt.Errorf("--anchor: %w", err)
	}
	add(anchorsName, certfile.Encode(anchors), options.AnchorFiles...)
	if options.CAFile != "" {
		cas, err := readBrokerCAs(options.CAFile)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		add(brokerCAName, certfile.Encode(cas), options.CAFile)
	}
	if sources := options.Sealing.ClientCAFiles; len(sources) > 0 {
		cas, err := readAnchors(sources)
		if err != nil {
			return nil, fmt.Errorf("--client-ca: %w", err)
		}
		e.warnOfPublicCAs(cas)
		add(clientCAName, certfile.Encode(cas), sources...)
	}
	if options.ReleaseKeyFile != "" {
		key, err := readReleaseKey(options.ReleaseKeyFile)
		if err != nil {
			return nil, err
		}
		add(releaseKeyName, key, options.ReleaseKeyFile)
	}
	return files, nil
}

func readAnchors(paths []string) ([]*x509.Certificate, error) {
	anchors, err := config.ReadAnchors(certs.Default(), paths...)
	if err != nil {
		return nil, err
	}
	verifier, err := trust.New(trust.Config{Anchors: anchors}) // it refuses what the gateway would
	if err != nil {
		return nil, err
	}
	verifier.Close()
	return anchors, nil
}

func readBrokerCAs(path string) ([]*x509.Certificate, error) {
	return certs.Default().For(certs.ServerCA).ReadFiles(path)
}

func readReleaseKey(path string) ([]byte, error) {
	if _, err := (config.Update{Keys: []string{path}}).ReadKeys(); err != nil {
		return nil, err
	}
	return text.ReadFile(path)
}

func isSameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}
