package firmware

import (
	"context"
	"errors"
)

var (
	// errSetAside ends the work on an order without an answer to it.
	errSetAside = errors.New("the order was taken back, or has to wait for one of root's")
	// errUnconfirmed is a reason to wait.
	errUnconfirmed = errors.New("the agent has no word from the broker that the release is still wanted")
)

// order is a release in an inbox. The zero value stands for one that was given directly.
type order struct {
	home  Home
	inbox Inbox
	// fromBroker is set for the agent's order, which it may take back until the switch.
	fromBroker  bool
	releaseFile []byte
	// sequence is the number that the release claims.
	sequence uint64
}

func (u *Updater) carryOut(ctx context.Context, o *order) (err error) {
	o.releaseFile, err = readSmall(o.inbox.Folder, ReleaseFile)
	if err == nil {
		err = u.installOrdered(ctx, o)
	}
	if err != nil && o.isWithdrawn() { // whatever failed may have failed for that
		return errSetAside
	}
	return err
}

func (u *Updater) installOrdered(ctx context.Context, o *order) error {
	release, err := ParseRelease(o.releaseFile)
	if err != nil {
		return err
	}
	claimed, _ := release.Unverified() // install says what is wrong with it
	o.sequence = claimed.Sequence
	if err := o.home.CheckDisk(); err != nil {
		return err
	}
	content, err := o.inbox.Folder.Open(programFile)
	if err != nil {
		return err
	}
	defer content.Close()
	return u.install(ctx, release, content, *o)
}

func (o order) isWithdrawn() bool { return o.fromBroker && !o.inbox.holds(o.releaseFile) }

// checkStands returns nil if the order may be carried out at this moment.
func (u *Updater) checkStands(ctx context.Context, o order) error {
	switch {
	case !o.fromBroker:
		return nil
	case o.isWithdrawn(), o.home.HasLocalOrder():
		return errSetAside
	case u.IsWanted != nil && !u.IsWanted(ctx, o.sequence):
		return errUnconfirmed
	}
	return nil
}

// lock keeps the agent from taking the order back.
func (o order) lock() (unlock func(), err error) {
	if !o.fromBroker {
		return func() {}, nil
	}
	return o.inbox.Folder.tryLock()
}

// close leaves alone what the agent has put in the order's place.
func (o *order) close() error {
	if o.isWithdrawn() {
		return nil
	}
	return o.inbox.empty()
}
