package pcsc

import "time"

// Go's int and uint are as wide as C's long on Linux, which is what
// pcsc-lite's handles and DWORDs are there.
type (
	contextHandle int
	cardHandle    int
	protocol      uint
	stateFlags    uint
)

const (
	protocolT0 protocol = 1
	protocolT1 protocol = 2

	stateUnknown     stateFlags = 0x04
	stateUnavailable stateFlags = 0x08
	statePresent     stateFlags = 0x20
	stateExclusive   stateFlags = 0x80
	stateInUse       stateFlags = 0x100

	// maxResponseSize is MAX_BUFFER_SIZE_EXTENDED.
	maxResponseSize = 65548
)

// movements returns the count of insertions and removals that pcscd keeps in the upper bits.
func (s stateFlags) movements() uint16 { return uint16(s >> 16) }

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
	awaitChange(ctx contextHandle, known []readerState, timeout time.Duration) ([]readerState, error)
	cancel(contextHandle)

	connectExclusive(ctx contextHandle, reader string) (cardHandle, error)
	reset(card cardHandle, cold bool) (protocol, error)
	beginTransaction(cardHandle) error
	transmit(card cardHandle, p protocol, command, buffer []byte) (int, error)
	resetAndDisconnect(cardHandle) error
}
