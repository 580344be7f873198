package firmware

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
)

// Home is where a gateway keeps its updates.
type Home struct {
	// Lasting belongs to root, apart from its folder "inbox", which is the agent's.
	Lasting Folder
	// Volatile is in memory, so that a full disk can still be reported.
	Volatile Folder
	// MayForget allows updates although Lasting is in memory too, as a temporary folder often is.
	MayForget bool
}

// System is the package's home. The systemd units name these paths too.
var System = Home{Lasting: "/var/lib/apdugate-update", Volatile: "/run/apdugate-update"}

const (
	rollbackFile = "rollback"
	attemptFile  = "attempt.json"
)

// Store returns the slots and the state.
func (h Home) Store() Store { return Store{h.Lasting} }

// Path returns a slot's file.
func (h Home) Path(slot string) string { return h.Lasting.path(slot) }

// AgentInbox takes the releases that come over MQTT.
func (h Home) AgentInbox() Inbox { return Inbox{Folder(h.Lasting.path("inbox"))} }

// LocalInbox takes root's orders.
func (h Home) LocalInbox() Inbox { return Inbox{Folder(h.Lasting.path("local"))} }

// OrderRollback asks the updater to go back. Only root can.
func (h Home) OrderRollback(from Installed, reason string) error {
	return replace(h.LocalInbox().Folder, rollbackFile, encode(Rollback{from.Version, from.Sequence, reason}))
}

// rollBackOnOrder goes back once, even if a power cut has the order read twice.
func (u *Updater) rollBackOnOrder(ctx context.Context, data []byte) error {
	var order Rollback
	state, err := u.Store.Load()
	if err != nil {
		return err
	}
	if err := json.Unmarshal(data, &order); err != nil {
		return err
	}
	switch {
	case state.Current.Sequence == order.Sequence:
		return u.RollBack(ctx, order.Reason)
	case state.RolledBack != nil && state.RolledBack.Sequence == order.Sequence:
		return nil
	}
	return fmt.Errorf("nothing was taken back, since %s has replaced %s meanwhile",
		state.VersionOf(state.Current), order.Version)
}

// HasRollbackOrder reports whether one is waiting.
func (h Home) HasRollbackOrder() bool { return h.LocalInbox().Folder.has(rollbackFile) }

// HasLocalOrder reports whether the updater has yet to finish with an order of root's.
func (h Home) HasLocalOrder() bool {
	return h.LocalInbox().IsFull() || h.HasRollbackOrder()
}

// Attempt is how the updater's last order since the boot ended.
type Attempt struct {
	// Sequence is zero for a rollback.
	Sequence uint64 `json:"sequence"`
	Error    string `json:"error,omitempty"`
}

// LastAttempt is zero if there was none.
func (h Home) LastAttempt() (attempt Attempt) {
	if data, err := readSmall(h.Volatile, attemptFile); err == nil {
		_ = json.Unmarshal(data, &attempt)
	}
	return attempt
}

// Work settles what is unfinished, carries out one order if there is one, and
// settles that. systemd starts it again while an order is left.
func (u *Updater) Work(ctx context.Context, h Home) error {
	err := u.settleUnlessRecalled(ctx, h)
	if ctx.Err() != nil {
		return err
	}
	if err != nil { // an order still gets its answer
		u.Log.Error("could not settle the update state", "error", err)
	}
	return u.carryOutOrder(ctx, h)
}

func (u *Updater) carryOutOrder(ctx context.Context, h Home) error {
	var attempt Attempt
	var err error
	var done func() error
	switch local := h.LocalInbox(); {
	case h.HasRollbackOrder():
		order, _ := readSmall(local.Folder, rollbackFile)
		err = u.rollBackOnOrder(ctx, order)
		done = func() error { return local.Folder.Remove(rollbackFile) }
	case local.IsFull(), h.AgentInbox().IsFull():
		o := &order{home: h, inbox: local}
		if !local.IsFull() {
			o = &order{home: h, inbox: h.AgentInbox(), fromBroker: true}
		}
		err = u.carryOut(ctx, o)
		attempt.Sequence = o.sequence
		done = o.close
	default:
		if state, _ := u.Store.Load(); state.Trial != nil {
			return errors.New("the trial is still open") // so systemd starts us again
		}
		return nil
	}
	if errors.Is(err, errSetAside) {
		u.Log.Info("the running version stays", "sequence", attempt.Sequence, "reason", err)
		return nil
	}
	if err != nil && ctx.Err() != nil {
		return nil //nolint:nilerr // a shutdown, after which the order is still there
	} else if err != nil {
		attempt.Error = err.Error()
		u.Log.Error("refused an order; the running version stays", "error", err)
	}
	if err := errors.Join(replace(h.Volatile, attemptFile, encode(attempt)), done()); err != nil {
		u.Log.Error("could not close the order", "error", err)
	}
	if attempt.Error != "" {
		return nil
	}
	return u.settleUnlessRecalled(ctx, h)
}

// settleUnlessRecalled lets a technician's rollback cut a trial short.
func (u *Updater) settleUnlessRecalled(ctx context.Context, h Home) error {
	ctx, recall := context.WithCancel(ctx)
	defer recall()
	go func() {
		for pause(ctx, lookEvery) == nil {
			if h.HasRollbackOrder() {
				recall()
			}
		}
	}()
	return u.Settle(ctx)
}
