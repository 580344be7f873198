// Package update joins package firmware to this program and to systemd.
//
// Three kinds of process take part. Each start of the packaged program asks [SlotToRun] which
// version is to run. A technician's command leaves an order through [Orders], and watches the
// files for its outcome. The updater's own service carries the order out in [Work], and sees the
// gateway only through systemd and the control socket. They share nothing but a [firmware.Home].
package update

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/firmware"
)

// LoadState explains a state that is missing.
func LoadState(home firmware.Home) (firmware.State, error) {
	state, err := home.Store().Load()
	if errors.Is(err, fs.ErrNotExist) {
		return state, errors.New("updates need the Debian package, and it is not installed")
	}
	return state, err
}

// Summary is what is installed, and how the last update went.
type Summary struct {
	Current  string          `json:"current"`
	Previous string          `json:"previous,omitempty"`
	Package  string          `json:"package"`
	Highest  uint64          `json:"highestSequence"`
	Last     api.UpdateState `json:"last"`
}

// Summarise prefers the agent's word, which may be nil, on a release that has not come as far as a switch.
func Summarise(state firmware.State, fromAgent *api.UpdateState) Summary {
	summary := Summary{
		Current: state.VersionOf(state.Current),
		Package: state.Package.Version,
		Highest: state.Highest,
		Last:    api.UpdateStateOf(state),
	}
	if state.Current.Slot != "" {
		summary.Previous = state.VersionOf(state.Previous)
	}
	if fromAgent != nil && fromAgent.Sequence > state.Highest {
		summary.Last = *fromAgent
	}
	return summary
}

// Work is one run of the updater. It gets by with the defaults for cfg, since going back must always be possible.
func Work(ctx context.Context, home firmware.Home, configFile string, cfg *config.Config, log *slog.Logger) error {
	keys, err := cfg.Update.ReadKeys()
	if err != nil {
		log.Error("no release can be checked", "error", err)
	}
	running := &gateway{
		home:       home,
		configFile: configFile,
		socket:     cfg.ControlSocket,
		readers:    cfg.Readers,
		systemctl:  systemd.Systemctl,
	}
	updater := firmware.Updater{
		Store:        home.Store(),
		Gateway:      running,
		IsWanted:     running.isWanted,
		Keys:         keys,
		Architecture: firmware.OwnArchitecture(),
		Timing:       cfg.Update.Timing(),
		Log:          log,
	}
	return updater.Work(ctx, home)
}
