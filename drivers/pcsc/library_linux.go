package pcsc

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/ebitengine/purego"
)

// This file is the whole boundary to C. The layouts are those of pcsclite.h.

const (
	scopeSystem  = 2
	stateChanged = 0x02
	// maxReaderList holds far more than pcscd's 16 names of 128 bytes.
	maxReaderList = 16 << 10
)

type cReaderState struct {
	name           *byte
	_              uintptr
	current, event stateFlags
	atrSize        uint
	atr            [33]byte
}

type cIORequest struct {
	protocol protocol
	size     uint
}

type pcsclite struct {
	establishContext func(scope uint, _, _ uintptr, ctx *contextHandle) int
	releaseContext   func(contextHandle) int
	readers          func(ctx contextHandle, groups uintptr, names *byte, size *uint) int
	getStatusChange  func(ctx contextHandle, milliseconds uint, states *cReaderState, count uint) int
	cancelWait       func(contextHandle) int
	connectCard      func(
		ctx contextHandle, reader string, share shareMode, wanted protocol, card *cardHandle, got *protocol,
	) int
	reconnectCard func(card cardHandle, share shareMode, wanted protocol, how disposition, got *protocol) int
	begin         func(cardHandle) int
	exchange      func(
		card cardHandle, pci *cIORequest, command *byte, commandSize uint, _ uintptr, response *byte, size *uint,
	) int
	disconnectCard func(cardHandle, disposition) int
}

var loaded struct {
	sync.Mutex
	library *pcsclite
}

// loadLibrary remembers success only, so installing the package needs no restart.
func loadLibrary() (library, error) {
	loaded.Lock()
	defer loaded.Unlock()
	if loaded.library != nil {
		return loaded.library, nil
	}
	so, err := purego.Dlopen("libpcsclite.so.1", purego.RTLD_NOW)
	if err != nil {
		return nil, fmt.Errorf("cannot load libpcsclite; install the pcscd package: %w", err)
	}
	l := &pcsclite{}
	err = errors.Join(
		bind(so, "SCardEstablishContext", &l.establishContext), bind(so, "SCardReleaseContext", &l.releaseContext),
		bind(so, "SCardListReaders", &l.readers), bind(so, "SCardGetStatusChange", &l.getStatusChange),
		bind(so, "SCardCancel", &l.cancelWait), bind(so, "SCardConnect", &l.connectCard),
		bind(so, "SCardReconnect", &l.reconnectCard), bind(so, "SCardBeginTransaction", &l.begin),
		bind(so, "SCardTransmit", &l.exchange), bind(so, "SCardDisconnect", &l.disconnectCard),
	)
	if err != nil {
		return nil, err
	}
	loaded.library = l
	return l, nil
}

func bind[F any](so uintptr, name string, function *F) error {
	address, err := purego.Dlsym(so, name)
	if err == nil {
		purego.RegisterFunc(function, address)
	}
	return err
}

// check converts through uint32, because the codes are negative in a 32-bit long.
func check(result int) error {
	if result == 0 {
		return nil
	}
	return Error(uint32(result))
}

func (l *pcsclite) establish() (ctx contextHandle, err error) {
	err = check(l.establishContext(scopeSystem, 0, 0, &ctx))
	return ctx, err
}

func (l *pcsclite) release(ctx contextHandle) { l.releaseContext(ctx) }

func (l *pcsclite) cancel(ctx contextHandle) { l.cancelWait(ctx) }

func (l *pcsclite) listReaders(ctx contextHandle) ([]string, error) {
	names := make([]byte, maxReaderList)
	size := uint(maxReaderList)
	if err := check(l.readers(ctx, 0, &names[0], &size)); err != nil {
		return nil, err
	}
	return strings.FieldsFunc(string(names[:min(size, maxReaderList)]), func(r rune) bool { return r == 0 }), nil
}

func (l *pcsclite) awaitChange(ctx contextHandle, known []readerState, timeout time.Duration) ([]readerState, error) {
	states := make([]cReaderState, len(known))
	for i, state := range known {
		states[i] = cReaderState{name: &append([]byte(state.name), 0)[0], current: state.flags}
	}
	err := check(l.getStatusChange(ctx, uint(timeout.Milliseconds()), &states[0], uint(len(states))))
	if err != nil && !errors.Is(err, errTimeout) {
		return nil, err
	}
	now := make([]readerState, len(known))
	for i, state := range states {
		atr := bytes.Clone(state.atr[:min(state.atrSize, 33)])
		now[i] = readerState{known[i].name, state.event &^ stateChanged, atr}
	}
	return now, err
}

func (l *pcsclite) connect(ctx contextHandle, reader string, share shareMode) (card cardHandle, err error) {
	err = check(l.connectCard(ctx, reader, share, protocolT0|protocolT1, &card, new(protocol)))
	return card, err
}

func (l *pcsclite) reconnect(card cardHandle, how disposition) (got protocol, err error) {
	err = check(l.reconnectCard(card, shareExclusive, protocolT0|protocolT1, how, &got))
	return got, err
}

func (l *pcsclite) beginTransaction(card cardHandle) error { return check(l.begin(card)) }

func (l *pcsclite) transmit(card cardHandle, p protocol, command, buffer []byte) (int, error) {
	pci := cIORequest{p, uint(unsafe.Sizeof(cIORequest{}))}
	size := uint(len(buffer))
	err := check(l.exchange(card, &pci, &command[0], uint(len(command)), 0, &buffer[0], &size))
	return int(min(size, uint(len(buffer)))), err
}

func (l *pcsclite) disconnect(card cardHandle, how disposition) error {
	return check(l.disconnectCard(card, how))
}
