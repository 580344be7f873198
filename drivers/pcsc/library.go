package pcsc

import "time"

// Go's int and uint are as wide as C's long on Linux, which is what
// pcsc-lite's handles and DWORDs are there.
type (
	contextHandle int
	cardHandle    int
	protocol      uint
	stateFlags    uint
	shareMode     uint
	// disposition is what happens to a card at the end of a connection.
	disposition uint
)

const (
	protocolT0 protocol = 1
	protocolT1 protocol = 2

	shareExclusive shareMode = 1
	shareDirect    shareMode = 3

	leaveCard   disposition = 0
	resetCard   disposition = 1
	unpowerCard disposition = 2

	stateUnknown     stateFlags = 0x04
	stateUnavailable stateFlags = 0x08
	stateEmpty       stateFlags = 0x10
	statePresent     stateFlags = 0x20
	stateExclusive   stateFlags = 0x80
	stateInUse       stateFlags = 0x100

	// maxResponseSize is MAX_BUFFER_SIZE_EXTENDED.
	maxResponseSize = 65548
)

// movements returns the count of insertions and removals that pcscd keeps in the upper bits.
func (s stateFlags) movements() uint16 { return uint16(s >> 16) }

func (s stateFlags) holdsCard() bool {
	return s&(statePresent|stateUnknown|stateUnavailable) == statePresent
}

// isMute reports a reader that pcscd lists, and gets no answer from.
func (s stateFlags) isMute() bool { return s&(stateUnknown|stateUnavailable) == stateUnavailable }

// isHeld reports whether any program has a connection.
func (s stateFlags) isHeld() bool { return s&(stateInUse|stateExclusive) != 0 }

type readerState struct {
	name  string
	flags stateFlags
	atr   []byte
}

// library is the part of winscard.h that we use. Errors are of type [Error].
type library interface {
	establish() (contextHandle, error)
	release(contextHandle)
	listReaders(contextHandle) ([]string, error)
	// awaitChange returns once a reader is not in the state given. Zero flags return at once.
	// With errTimeout it returns what it saw last.
	awaitChange(ctx contextHandle, known []readerState, timeout time.Duration) ([]readerState, error)
	cancel(contextHandle)

	connect(ctx contextHandle, reader string, share shareMode) (cardHandle, error)
	reconnect(cardHandle, disposition) (protocol, error)
	beginTransaction(cardHandle) error
	transmit(card cardHandle, p protocol, command, buffer []byte) (int, error)
	disconnect(cardHandle, disposition) error
}
