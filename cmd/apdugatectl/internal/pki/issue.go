package pki

import (
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

// IssueSigner makes a scenario signer's key and certificate, and lists it for OCSP.
func (f Folder) IssueSigner(name string) error {
	return f.changeIndex(func(index *signerIndex) error {
		cert, err := f.issue(SignerCA, devpki.Signer(name, index.OCSPURL))
		if err != nil {
			return err
		}
		index.Signers = append(index.Signers, issuedSigner{Name: name, Serial: cert.SerialNumber.Text(16)})
		return nil
	})
}

// IssueLogin makes a gateway's or a client's key and certificate.
func (f Folder) IssueLogin(name string) error { return f.issueTLS(devpki.Client(name)) }

// IssueUnrecordedLogin writes base.pem and base.key for a simulated gateway. The PKI keeps no copy.
func (f Folder) IssueUnrecordedLogin(name, base string) error {
	ca, err := devpki.Load(f.Path(BrokerCA))
	if err != nil {
		return err
	}
	identity, err := ca.Issue(devpki.Client(name))
	if err != nil {
		return err
	}
	return identity.Save(base)
}

// IssueBroker makes a broker's key and certificate.
func (f Folder) IssueBroker(name string, hosts []string) error {
	return f.issueTLS(devpki.Server(name, hosts...))
}

// IssueClusterNode is [Folder.IssueBroker] for one that also logs in at other brokers.
func (f Folder) IssueClusterNode(name string, hosts []string) error {
	template := devpki.Server(name, hosts...)
	template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageClientAuth)
	return f.issueTLS(template)
}

func (f Folder) issueTLS(template *x509.Certificate) error {
	cert, err := f.issue(BrokerCA, template)
	if err != nil {
		return err
	}
	return f.archive().Add(cert)
}

func (f Folder) issue(caName string, template *x509.Certificate) (*x509.Certificate, error) {
	name := template.Subject.CommonName
	if err := api.CheckName(name); err != nil {
		return nil, cli.Usage(err)
	}
	ca, err := f.loadCA(caName)
	if err != nil {
		return nil, err
	}
	identity, err := ca.Issue(template)
	if err != nil {
		return nil, err
	}
	err = identity.Save(f.Path(name))
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("the name %q is taken, and its files are left as they are", name)
	}
	return identity.Cert, err
}

// SignRequest returns, as PEM, a login for a key that stays with its owner. It takes only the key from the
// request: the name is the operator's to give, since it decides all rights. Errors call the request source.
func (f Folder) SignRequest(name, source string, data []byte) ([]byte, error) {
	if err := api.CheckName(name); err != nil {
		return nil, cli.Usage(err)
	}
	request, err := certs.DecodeRequest(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", source, err)
	}
	if request.Subject.CommonName != name {
		return nil, fmt.Errorf("%s asks for the name %.64q, and not %q", source, request.Subject.CommonName, name)
	}
	cert, err := f.certify(name, request.PublicKey)
	if err != nil {
		return nil, err
	}
	return (&devpki.Identity{Cert: cert}).CertPEM(), nil
}

func (f Folder) certify(name string, key crypto.PublicKey) (*x509.Certificate, error) {
	ca, err := f.loadCA(BrokerCA)
	if err != nil {
		return nil, err
	}
	revoked, err := revocation.ReadList(f.Path(revokedName))
	if err != nil {
		return nil, err
	}
	if err := revoked.CheckKey(key); err != nil {
		return nil, cli.Hint(fmt.Errorf("the request is refused: %w", err), "make a request with a new key")
	}
	cert, err := ca.Certify(devpki.Client(name), key)
	if err != nil {
		return nil, err
	}
	return cert, f.archive().Add(cert)
}
