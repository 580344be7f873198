package firmware

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
)

const (
	stateFile = "state.json"
	// These are the two states that a trial can end in, written ahead so that a full disk cannot keep it open.
	passedFile   = "passed.json"
	fallbackFile = "fallback.json"
	stagingFile  = "staging"
)

var (
	slots = []string{"apdugate-a", "apdugate-b"}

	errDamagedState = errors.New("the update state is damaged; reinstall the package")
)

// Store is the slots and the state. Only one process may change it at a time.
type Store struct{ Disk Disk }

// Load reads the state. The error wraps [fs.ErrNotExist] where no package is installed.
func (s Store) Load() (State, error) {
	data, err := readSmall(s.Disk, stateFile)
	if err != nil {
		return State{}, err
	}
	var state State
	err = json.Unmarshal(data, &state)
	known := append([]string{""}, slots...)
	namesKnownSlots := slices.Contains(known, state.Current.Slot) && slices.Contains(known, state.Previous.Slot)
	switch {
	case state.Format > stateFormat:
		return State{}, fmt.Errorf("the update state has format %d, and this program knows %d",
			state.Format, stateFormat)
	case err != nil || state.Format < 1 || !namesKnownSlots:
		return State{}, errDamagedState
	}
	return state, nil
}

func (s Store) save(state State) error { return replace(s.Disk, stateFile, encode(state)) }

// Adopt notes the package that dpkg has just installed.
func (s Store) Adopt(p Package) error {
	state, err := s.Load()
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errDamagedState) {
		state = State{Format: stateFormat}
		err = nil
	}
	if err != nil {
		return err
	}
	state = state.withPackage(p)
	if state.Trial != nil {
		return s.saveTrial(state)
	}
	return s.save(state)
}

// Choose returns the slot to run, or "" for the package. It passes over a slot
// that is damaged, and says so. With proven set it also passes over one on trial.
func (s Store) Choose(proven bool) (slot string, damage error) {
	state, err := s.Load()
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	candidates := []Installed{state.Current, state.Previous}
	if proven && state.Trial != nil {
		candidates = candidates[1:]
	}
	for _, candidate := range candidates {
		if candidate.Slot == "" {
			break
		}
		damage := s.check(candidate)
		if damage == nil {
			return candidate.Slot, err
		}
		err = errors.Join(err, fmt.Errorf("version %s is damaged: %w", candidate.Version, damage))
	}
	return "", err
}

func (s Store) check(installed Installed) error {
	file, err := s.Disk.Open(installed.Slot)
	if err != nil {
		return err
	}
	defer file.Close()
	return installed.Program.Copy(io.Discard, file)
}

// stage copies a program in, without touching either slot.
func (s Store) stage(program Program, content io.Reader) error {
	return write(s.Disk, stagingFile, 0o755, func(w io.Writer) error { return program.Copy(w, content) })
}

// switchToStaged puts the staged program into the free slot, and on trial.
func (s Store) switchToStaged(state State, next Installed, trial Trial) error {
	next.Slot = slots[0]
	if state.Current.Slot == next.Slot {
		next.Slot = slots[1]
	}
	if state.Previous.Slot == next.Slot { // no state may name a slot while it changes
		state.Previous = Installed{}
		if err := s.save(state); err != nil {
			return err
		}
	}
	if err := moveIntoPlace(s.Disk, stagingFile, next.Slot); err != nil {
		return err
	}
	state.Previous = state.Current
	state.Current = next
	state.Highest = next.Sequence
	state.Trial = &trial
	state.RolledBack = nil
	return s.saveTrial(state)
}

func (s Store) saveTrial(state State) error {
	passed := state
	passed.Trial = nil
	if err := replace(s.Disk, passedFile, encode(passed)); err != nil {
		return err
	}
	fallback := state.takenBack("it failed its trial; the disk was too full to say why, but the journal does")
	if err := replace(s.Disk, fallbackFile, encode(fallback)); err != nil {
		return err
	}
	return s.save(state)
}

func (s Store) pass(state State) error {
	state.Trial = nil
	err := s.save(state)
	if err != nil && moveIntoPlace(s.Disk, passedFile, stateFile) == nil {
		return nil
	}
	return err
}

func (s Store) rollBack(state State, reason string) error {
	err := s.save(state.takenBack(reason))
	if err != nil && state.Trial != nil && moveIntoPlace(s.Disk, fallbackFile, stateFile) == nil {
		return nil
	}
	return err
}
