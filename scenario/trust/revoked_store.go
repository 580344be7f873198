package trust

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/certs"
)

// savePause spaces out attempts to write to a disk that is full or read-only.
const savePause = time.Minute

// revocationStore is a [revocationList] that outlasts the process, if it has a file.
type revocationStore struct {
	path      string // empty without a file
	sparePath string
	readOnly  bool
	notify    func(message string)

	// disk is held while the file is read or written, which only callers with a revocation wait for.
	disk   sync.Mutex
	retry  *time.Timer
	closed bool

	mu      sync.Mutex
	list    revocationList
	unsaved bool
	// readErr keeps the file from being replaced, since it may hold revocations that the list lacks.
	readErr error
	// spareErr does the same for the spare file.
	spareErr error
	writeErr error
}

func openRevocationStore(config Config) *revocationStore {
	s := &revocationStore{readOnly: config.ReadOnly, notify: config.Notify}
	if config.StateDir != "" {
		s.path = filepath.Join(config.StateDir, revocationFileName)
		s.sparePath = filepath.Join(config.StateDir, spareFileName)
		s.load()
		s.save()
	}
	return s
}

// load merges both files into the list.
func (s *revocationStore) load() {
	s.disk.Lock()
	defer s.disk.Unlock()
	list, err := readRevocations(s.path)
	spare, spareErr := readRevocations(s.sparePath)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list.merge(list)
	s.list.merge(spare)
	s.readErr = err
	s.spareErr = spareErr
	s.unsaved = s.unsaved || err == nil && len(spare.Entries) > 0
}

// record takes in what an authentic answer says. A good one must be in date. After a change, call save.
func (s *revocationStore) record(about subject, a *answer) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a.isGood() {
		changed = len(s.list.Entries) > 0 && s.list.lift(about.serialKey(), a)
	} else {
		changed = s.list.note(about, a)
	}
	s.unsaved = s.unsaved || changed
	return changed
}

// check refuses a certificate that was seen to be revoked, and reports whether that may yet change.
func (s *revocationStore) check(about subject) (onHold bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.list.Entries) == 0 {
		return false, nil
	}
	entry, found := s.list.inForce(about.serialKey())
	if !found {
		return false, nil
	}
	return entry.OnHold, scenario.Errorf(scenario.CodeRevoked, "the certificate %.64q was revoked at %s",
		certs.Name(about.cert), stamp(entry.RevokedAt))
}

// checkNotForgotten refuses a good answer that may be older than a revocation that had to make room.
func (s *revocationStore) checkNotForgotten(good *answer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.list.ForgottenUntil.IsZero() || good.thisUpdate.After(s.list.ForgottenUntil) {
		return nil
	}
	return unusable("it dates from %s, and the revocations seen up to %s were too many to keep",
		stamp(good.thisUpdate), stamp(s.list.ForgottenUntil))
}

// isComplete is false while a file cannot be read.
func (s *revocationStore) isComplete() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.readErr == nil && s.spareErr == nil
}

// warning is empty while all is well.
func (s *revocationStore) warning() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	unreadable := func(path string, err error) string {
		return fmt.Sprintf("the revocations in %s cannot be read, so no stapled OCSP response counts: %v; "+
			"restore or remove the file, then reload", path, err)
	}
	const unkept = ", since a restart would forget the revocations seen meanwhile"
	switch {
	case s.readErr != nil && (s.spareErr != nil || s.writeErr != nil):
		return unreadable(s.path, s.readErr) + unkept
	case s.readErr != nil:
		return unreadable(s.path, s.readErr)
	case s.spareErr != nil && s.writeErr == nil:
		return unreadable(s.sparePath, s.spareErr)
	case s.writeErr != nil:
		return fmt.Sprintf("%s%v; make state_dir writable, or free some space", UnsavedRevocation, s.writeErr)
	}
	return ""
}

// save writes the list if it has changed, and returns once that is on the disk or has failed.
func (s *revocationStore) save() {
	s.disk.Lock()
	defer s.disk.Unlock()
	s.mu.Lock()
	if !s.unsaved || s.path == "" || s.readOnly || s.readErr != nil && s.spareErr != nil {
		s.mu.Unlock()
		return
	}
	list := s.list.clone()
	s.unsaved = false
	path := s.path
	spareIsMerged := s.readErr == nil && s.spareErr == nil
	if s.readErr != nil {
		path = s.sparePath
	}
	s.mu.Unlock()

	err := writeRevocations(path, list)
	if err == nil && spareIsMerged {
		_ = os.Remove(s.sparePath) // mostly there is none, and one that stays is merged again
	}

	s.mu.Lock()
	failedBefore := s.writeErr != nil
	s.writeErr = err
	s.unsaved = s.unsaved || err != nil
	s.mu.Unlock()
	s.stopRetrying()
	if err != nil && !s.closed {
		s.retry = time.AfterFunc(savePause, s.save)
	}
	switch {
	case err != nil && !failedBefore:
		s.notify(s.warning())
	case err == nil && failedBefore:
		s.notify("the revocations are on the disk after all")
	}
}

// repair tries again whatever has failed.
func (s *revocationStore) repair() {
	if !s.isComplete() {
		s.load()
	}
	s.save()
}

func (s *revocationStore) close() {
	s.disk.Lock()
	s.closed = true
	s.stopRetrying()
	s.disk.Unlock()
	s.repair()
}

func (s *revocationStore) stopRetrying() {
	if s.retry != nil {
		s.retry.Stop()
	}
}
