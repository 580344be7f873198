package api

import "apdugate/firmware"

// Desired is the retained message that tells a gateway which release to run.
type Desired struct {
	// URL is the folder that holds the release's programs.
	URL     string           `json:"url"`
	Release firmware.Release `json:"release"`
}

// UpdatePhase is how far an update has come.
type UpdatePhase string

// The phases. After UpdateFailed a gateway tries again by itself. The last three are final.
const (
	UpdateIdle        UpdatePhase = "idle"
	UpdateDownloading UpdatePhase = "downloading"
	UpdateInstalling  UpdatePhase = "installing"
	UpdateOnTrial     UpdatePhase = "trial"
	UpdateFailed      UpdatePhase = "failed"
	UpdateInstalled   UpdatePhase = "installed"
	UpdateRolledBack  UpdatePhase = "rolled-back"
	UpdateRefused     UpdatePhase = "refused"
)

// CanBeCancelled reports whether an empty update/desired still stops the release. From [UpdateOnTrial] on it does not.
func (p UpdatePhase) CanBeCancelled() bool {
	return p == UpdateDownloading || p == UpdateInstalling || p == UpdateFailed
}

// UpdateState is a gateway's retained word on its latest update.
type UpdateState struct {
	Phase UpdatePhase `json:"state"`
	// Version and Sequence name the release that this is about.
	Version  string `json:"version,omitempty"`
	Sequence uint64 `json:"sequence,omitempty"`
	// Progress is in percent, while downloading.
	Progress int    `json:"progress,omitempty"`
	Reason   string `json:"reason,omitempty"`
	// Cancellable is set in the phases that [UpdatePhase.CanBeCancelled]. A gateway that says [UpdateInstalling]
	// without it installs in spite of a cancel, and yet answers as if it had stopped.
	Cancellable bool `json:"cancellable,omitempty"`
}

// Wants reports whether the gateway is on its way to a release. With [UpdateInstalling], a reason is a doubt of that.
func (s UpdateState) Wants(sequence uint64) bool {
	isInDoubt := s.Phase == UpdateInstalling && s.Reason != ""
	return s.Sequence == sequence && s.Phase.CanBeCancelled() && !isInDoubt
}

// UpdateStateOf says how a gateway's last switch has turned out.
func UpdateStateOf(s firmware.State) UpdateState {
	switch {
	case s.RolledBack != nil:
		return UpdateState{
			Phase:    UpdateRolledBack,
			Version:  s.RolledBack.Version,
			Sequence: s.RolledBack.Sequence,
			Reason:   s.RolledBack.Reason,
		}
	case s.Trial != nil:
		return UpdateState{Phase: UpdateOnTrial, Version: s.Current.Version, Sequence: s.Current.Sequence}
	case s.Current.Slot != "":
		return UpdateState{Phase: UpdateInstalled, Version: s.Current.Version, Sequence: s.Current.Sequence}
	}
	return UpdateState{Phase: UpdateIdle}
}
