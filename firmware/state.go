package firmware

import (
	"fmt"
	"time"
)

const stateFormat = 1

// State is what a gateway has installed. It is a stored format, which older
// versions have to read too: see docs/development.md.
type State struct {
	Format  int     `json:"format"`
	Package Package `json:"package"`
	// Current runs. Previous is where a rollback leads.
	Current  Installed `json:"current,omitzero"`
	Previous Installed `json:"previous,omitzero"`
	// Highest is the sequence number of the last release that was switched to, good or bad.
	Highest uint64 `json:"highest"`
	// Trial is set until Current has proved itself.
	Trial *Trial `json:"trial,omitempty"`
	// RolledBack is set if the last release was taken back.
	RolledBack *Rollback `json:"rolledBack,omitempty"`
}

// Package is the program that dpkg installed.
type Package struct {
	Version string    `json:"version"`
	Date    time.Time `json:"date,omitzero"`
}

// Installed is a release in a slot. The zero value stands for the package.
type Installed struct {
	// Slot is the file's name.
	Slot     string  `json:"slot"`
	Version  string  `json:"version"`
	Sequence uint64  `json:"sequence"`
	Program  Program `json:"program"`
}

// Trial is what a new version has to show.
type Trial struct {
	// Broker and Readers are what the old version had.
	Broker  bool     `json:"broker"`
	Readers []string `json:"readers"`
	// Unfinished counts the times that watching began and did not end in an orderly way.
	Unfinished int `json:"unfinished"`
}

// Rollback says which release was taken back, and why.
type Rollback struct {
	Version  string `json:"version"`
	Sequence uint64 `json:"sequence"`
	Reason   string `json:"reason"`
}

// VersionOf also knows the package's version.
func (s State) VersionOf(i Installed) string {
	if i.Slot == "" {
		return s.Package.Version
	}
	return i.Version
}

// Admit says why a genuine release is not to be installed, or returns its program.
func (s State) Admit(m Manifest, architecture Architecture) (Program, error) {
	switch {
	case m.Sequence == s.Current.Sequence:
		return Program{}, fmt.Errorf("release %d is installed already", m.Sequence)
	case s.RolledBack != nil && m.Sequence == s.RolledBack.Sequence:
		return Program{}, fmt.Errorf("release %d was rolled back, and is not tried again: %s",
			m.Sequence, s.RolledBack.Reason)
	case m.Sequence <= s.Highest:
		return Program{}, fmt.Errorf(
			"release %d is not above %d, which this gateway has had; to go back, sign it again",
			m.Sequence, s.Highest)
	case m.Signed.Before(s.Package.Date) && compareVersions(m.Version, s.Package.Version) < 0:
		// A new gateway has seen no sequence number, and must not fall for an old release either.
		return Program{}, fmt.Errorf("release %s is older than the package %s; to go back, sign it again",
			m.Version, s.Package.Version)
	case s.Trial != nil:
		return Program{}, fmt.Errorf("version %s is still on trial", s.Current.Version)
	}
	return m.Program(architecture)
}

// Runs reports whether a release is in use: itself, or as a package of its version that has taken over.
func (s State) Runs(m Manifest) bool {
	if s.Current.Slot == "" {
		return m.Sequence <= s.Highest && m.Version == s.Package.Version
	}
	return m.Sequence == s.Current.Sequence
}

// takenBack returns the state after a rollback. A second one then leads to the package.
func (s State) takenBack(reason string) State {
	s.RolledBack = &Rollback{Version: s.Current.Version, Sequence: s.Current.Sequence, Reason: reason}
	s.Current = s.Previous
	s.Previous = Installed{}
	s.Trial = nil
	return s
}

// withPackage returns the state after dpkg has installed a package. A new package
// takes over unless the running release is newer still. Reinstalling changes nothing,
// so that it does not undo a deliberate downgrade.
func (s State) withPackage(p Package) State {
	if p.Version != s.Package.Version && compareVersions(p.Version, s.Current.Version) >= 0 {
		s.Current = Installed{}
		s.Previous = Installed{}
		s.Trial = nil
	} else if p.Version != s.Package.Version && compareVersions(p.Version, s.Previous.Version) >= 0 {
		s.Previous = Installed{}
	}
	s.Package = p
	return s
}
