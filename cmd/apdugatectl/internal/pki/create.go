package pki

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/devpki"
)

// Plan is what a new PKI starts with.
type Plan struct {
	BrokerHosts []string
	Devices     []string
	Clients     []string
	OCSPURL     string
}

// Create builds the PKI beside its place and renames it there, so that a failure leaves nothing behind.
// The folder has to be absent or empty.
func (f Folder) Create(plan Plan) error {
	final := filepath.Clean(string(f))
	entries, _ := os.ReadDir(final)
	if len(entries) > 0 {
		return cli.Hint(fmt.Errorf("%s is not empty", final),
			`choose another --dir, or add to it with "pki signer", "pki device" or "pki client"`)
	}
	if !isHTTP(plan.OCSPURL) {
		return cli.Usagef("--ocsp-url must be an http:// URL")
	}
	if err := os.MkdirAll(filepath.Dir(final), 0o750); err != nil {
		return err
	}
	staging, err := os.MkdirTemp(filepath.Dir(final), ".pki-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(staging)
	if err := Folder(staging).fill(plan); err != nil {
		return err
	}
	if info, err := os.Stat(final); err == nil && info.IsDir() {
		os.Remove(final) // it is empty, and Go renames nothing over a folder
	}
	return os.Rename(staging, final)
}

func isHTTP(address string) bool {
	parsed, err := url.Parse(address)
	return err == nil && parsed.Scheme == "http" && parsed.Host != ""
}

func (f Folder) fill(plan Plan) error {
	if _, err := f.createCA(SignerCA); err != nil {
		return err
	}
	brokerCA, err := f.createCA(BrokerCA)
	if err != nil {
		return err
	}
	if err := f.beginRevocations(brokerCA); err != nil {
		return err
	}
	index := signerIndex{Version: indexVersion, OCSPURL: plan.OCSPURL}
	if err := os.WriteFile(f.Path(indexName), index.encode(), 0o600); err != nil {
		return err
	}
	if err := f.IssueSigner(FirstSigner); err != nil {
		return err
	}
	if err := f.IssueBroker(FirstBroker, plan.BrokerHosts); err != nil {
		return err
	}
	for _, name := range slices.Concat(plan.Devices, plan.Clients) {
		if err := f.IssueLogin(name); err != nil {
			return err
		}
	}
	return nil
}

func (f Folder) createCA(name string) (*devpki.Identity, error) {
	ca, err := devpki.SelfSigned(devpki.CA("apdugate development " + name))
	if err != nil {
		return nil, err
	}
	return ca, ca.Save(f.Path(name))
}

// beginRevocations gives a new PKI an empty CRL, and its archive.
func (f Folder) beginRevocations(ca *devpki.Identity) error {
	crl, err := ca.CRL(nil)
	if err != nil {
		return err
	}
	if err := replace.File(f.Path(CRLName), crl); err != nil {
		return err
	}
	return f.archive().Add(ca.Cert)
}
