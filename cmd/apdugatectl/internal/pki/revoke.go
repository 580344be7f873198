package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/acl"
	"apdugate/cmd/apdugatectl/internal/inventory"
	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/cmd/apdugatectl/internal/revocation"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// Revocation says whom to revoke, and where to make it known. Only Name is required.
type Revocation struct {
	// Name is that of a signer, a gateway or a client.
	Name string
	// CertificateFiles each hold a certificate of the name, of which the PKI may have no copy.
	CertificateFiles []string
	// SearchDir may hold more of those, among other files.
	SearchDir     string
	InventoryFile string
	Broker        acl.Files
}

// Outcome is what a revocation has done. After an error it says how far it came.
type Outcome struct {
	SignerRevoked bool
	// OnCRL is the logins of the name or of its keys, also if they were revoked before.
	OnCRL        []revocation.Entry
	WrittenFiles []string

	// LoginRevoked is set once every file is written. The rest is set only with it.
	LoginRevoked bool
	// MayLackCopies is set for a PKI that is older than its archive.
	MayLackCopies bool
	// StillTrustedAsBroker is set if the name has a broker's certificate too.
	StillTrustedAsBroker bool
}

var errNoLogin = errors.New("this PKI has no signer, gateway or client of that name")

// Revoke revokes a signer in the index, and a login in the CRL, the inventory and the broker's rules.
// After an error, a second call completes the first.
func (f Folder) Revoke(r Revocation) (Outcome, error) {
	if err := api.CheckName(r.Name); err != nil {
		return Outcome{}, cli.Usage(err)
	}
	if r.Broker.NATS != "" && r.InventoryFile == "" {
		return Outcome{}, cli.Usagef("--nats needs --inventory, since NATS reads no CRL")
	}
	index, err := f.readIndex()
	if err != nil {
		return Outcome{}, err
	}
	job := revokeJob{Revocation: r, folder: f}
	if index.has(r.Name) {
		err = job.revokeSigner()
	} else {
		err = job.revokeLogin()
	}
	return job.outcome, err
}

type revokeJob struct {
	Revocation
	folder  Folder
	outcome Outcome
}

func (j *revokeJob) revokeSigner() error {
	err := j.folder.changeIndex(func(index *signerIndex) error {
		index.revoke(j.Name, time.Now())
		return nil
	})
	if err != nil {
		return err
	}
	j.outcome.SignerRevoked = true
	// A request can be signed under a signer's name too. Only the broker's CA can revoke that.
	if !j.folder.hasKey(BrokerCA) {
		return nil
	}
	if err := j.revokeLogin(); !errors.Is(err, errNoLogin) {
		return err
	}
	return nil
}

func (f Folder) hasKey(name string) bool {
	_, err := os.Stat(f.Path(name + ".key"))
	return err == nil
}

// revokeLogin reads all that it needs before it writes, and stores the revocation before all that follows from it.
func (j *revokeJob) revokeLogin() error {
	revoked, err := j.folder.lockRevokedLogins()
	if err != nil {
		return err
	}
	defer revoked.unlock()
	logins, err := j.findLogins(revoked.ca.Cert)
	if err != nil {
		return err
	}
	isBroker, isLogin := j.roles(logins)
	if isBroker && !isLogin && j.checkInInventory() != nil {
		return cli.Hint(cli.Usagef("%s is a broker, and neither gateways nor the nodes of NATS read a CRL", j.Name),
			"if its key is stolen, make a new PKI, and have everyone trust that one's CA in this one's place")
	}
	entries := revoked.list.Revoke(j.Name, logins, time.Now())
	if len(entries) == 0 {
		if err := j.checkInInventory(); err != nil {
			return err
		}
	}
	marked, err := j.markInInventory(entries)
	if err != nil {
		return j.refuseInventory(err)
	}
	mosquitto, err := revoked.readMosquittoCRL(j.Broker.Mosquitto)
	if err != nil {
		return j.notRevoked(err)
	}

	if err := revoked.save(); err != nil {
		return err
	}
	j.outcome.OnCRL = entries
	if err := j.tellBroker(revoked, mosquitto, marked); err != nil {
		return cli.Hint(err, "the broker does not know of it yet; mend this, and run the same command again")
	}
	j.outcome.LoginRevoked = true
	j.outcome.MayLackCopies = !j.folder.archive().IsAsOldAs(revoked.ca.Cert)
	j.outcome.StillTrustedAsBroker = isBroker
	return nil
}

// tellBroker goes on after an error, since each file helps to shut the login out.
func (j *revokeJob) tellBroker(revoked *revokedLogins, mosquitto mosquittoCRL, marked *markedInventory) error {
	crlFiles, crlErr := revoked.publish(mosquitto)
	j.outcome.WrittenFiles = crlFiles
	if marked == nil {
		return crlErr
	}
	inventoryErr := replace.File(j.InventoryFile, marked.content)
	if inventoryErr == nil {
		j.outcome.WrittenFiles = append(j.outcome.WrittenFiles, j.InventoryFile)
	}
	ruleFiles, rulesErr := j.Broker.Write(marked.inventory)
	j.outcome.WrittenFiles = append(j.outcome.WrittenFiles, ruleFiles...)
	return errors.Join(crlErr, inventoryErr, rulesErr)
}

// findLogins also looks outside the archive, which may be younger than the PKI.
func (j *revokeJob) findLogins(ca *x509.Certificate) ([]*x509.Certificate, error) {
	logins, err := j.folder.archive().Logins(ca)
	if err != nil {
		return nil, err
	}
	for _, path := range j.CertificateFiles {
		given, err := revocation.ReadLogins(path, j.Name, ca)
		if err != nil {
			return nil, cli.Usage(err)
		}
		logins = append(logins, given...)
	}
	logins = append(logins, revocation.FindLogins(string(j.folder), ca)...)
	return append(logins, revocation.FindLogins(j.SearchDir, ca)...), nil
}

// roles says what the certificates of the name are for.
func (j *revokeJob) roles(logins []*x509.Certificate) (isBroker, isLogin bool) {
	own, _ := certs.ReadFiles(j.folder.Path(j.Name + ".pem")) // one that only serves is not among the logins
	isBroker = slices.ContainsFunc(own, revocation.IsBrokers)
	for _, cert := range logins {
		switch {
		case cert.Subject.CommonName != j.Name:
		case revocation.IsBrokers(cert):
			isBroker = true
		default:
			isLogin = true
		}
	}
	return isBroker, isLogin
}

// checkInInventory is for a name without a certificate, which only an inventory can shut out.
func (j *revokeJob) checkInInventory() error {
	if j.InventoryFile != "" {
		inv, err := inventory.Load(j.InventoryFile)
		if err == nil && inv.Lists(j.Name) {
			return nil
		}
		if err != nil && !j.outcome.SignerRevoked {
			return j.refuseInventory(err)
		}
	}
	return cli.Hint(cli.Usagef("%.70q: %w", j.Name, errNoLogin),
		"give its certificate with --issued, or an --inventory that lists it")
}

type markedInventory struct {
	content   []byte
	inventory *inventory.Inventory
}

// markInInventory writes nothing. It returns nil if no inventory is named.
func (j *revokeJob) markInInventory(entries []revocation.Entry) (*markedInventory, error) {
	if j.InventoryFile == "" {
		return nil, nil
	}
	data, err := text.ReadFile(j.InventoryFile)
	if err != nil {
		return nil, err
	}
	names := []string{j.Name}
	for _, entry := range entries {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	content, inv, err := inventory.Revoke(j.InventoryFile, data, slices.Compact(names), time.Now())
	if err != nil {
		return nil, err
	}
	return &markedInventory{content: content, inventory: inv}, nil
}

func (j *revokeJob) refuseInventory(err error) error {
	return cli.Hint(cli.Usage(j.notRevoked(err)), "mend the inventory, and run the same command again")
}

func (j *revokeJob) notRevoked(cause error) error {
	return fmt.Errorf("%w\nthe login of %s has not been revoked", cause, j.Name)
}
