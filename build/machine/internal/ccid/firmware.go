package ccid

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"apdugate/build/machine/internal/usbredir"
	"apdugate/scenario/apdu"
)

// Message types, from tables 6.1-1, 6.2-1 and 6.3-1.
const (
	setParameters = 0x61
	iccPowerOn    = 0x62
	iccPowerOff   = 0x63
	getSlotStatus = 0x65
	xfrBlock      = 0x6F

	dataBlock  = 0x80
	slotStatus = 0x81
	parameters = 0x82

	notifySlotChange = 0x50
)

// outcome is the upper half of an answer's bStatus, and its bError (§6.2.6).
type outcome struct{ status, detail byte }

var (
	succeeded    = outcome{}
	notSupported = outcome{0x40, 0x00}
	badLength    = outcome{0x40, 0x01} // the offset of dwLength
	slotBusy     = outcome{0x40, 0xE0}
	cardMute     = outcome{0x40, 0xFE}
	// The detail multiplies the host's time limit. libccid sets no bound to the number of these (CCID_Receive).
	moreTime = outcome{0x80, 1}
)

// The lower half of bStatus.
const (
	cardActive   = 0
	cardInactive = 1
	cardAbsent   = 2
)

const (
	headerSize = 10
	maxMessage = 271
	// maxNotices is enough for a card that goes out and in before the host has looked.
	maxNotices = 2
	// askEvery is well within the waiting time of any card.
	askEvery = 300 * time.Millisecond
)

// message is what the host sends (§6.1).
type message struct {
	kind, slot, sequence byte
	// parameter is the first byte whose meaning depends on the kind.
	parameter byte
	data      []byte
}

// firmware is the state of a reader that is plugged in. It belongs to one goroutine.
type firmware struct {
	*Reader
	// answer and notice wait for the host to read them.
	answer, notice []byte
	running        *exchange
	// blind is set while the slot seems empty, and says when that ends.
	blind <-chan time.Time
}

// exchange is a command that the card is working on.
type exchange struct {
	request  message
	contact  *contact
	response chan []byte
	cancel   context.CancelFunc
	ended    chan struct{}
}

func (r *Reader) run(ctx context.Context, usb usbredir.Endpoints) {
	f := &firmware{Reader: r}
	defer f.locked(f.restart)
	ticker := time.NewTicker(askEvery)
	defer ticker.Stop()
	for {
		var response chan []byte
		if f.running != nil {
			response = f.running.response
		}
		moved := r.moved
		if f.notice != nil && f.running == nil { // each move gets a notice of its own
			moved = nil
		}
		select {
		case raw := <-usb.Out:
			f.locked(func() { f.handle(ctx, raw) })
		case ifAny(f.answer, usb.In) <- f.answer:
			f.answer = nil
		case ifAny(f.notice, usb.Interrupt) <- f.notice:
			f.notice = nil
		case data := <-response:
			f.locked(func() { f.finish(data) })
		case <-ticker.C:
			f.locked(f.askForTime)
		case <-moved:
			f.locked(f.noteMove)
		case <-f.blind:
			f.blind = nil
			f.locked(f.noteMove)
		case <-usb.Reset:
			f.locked(func() {
				f.log = append(f.log, USBReset)
				f.restart()
			})
		case <-ctx.Done():
			return
		}
	}
}

func ifAny(waiting []byte, endpoint chan<- []byte) chan<- []byte {
	if waiting == nil {
		return nil
	}
	return endpoint
}

// locked is how the loop calls all the methods below.
func (f *firmware) locked(step func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	step()
}

func (f *firmware) restart() {
	f.abandon()
	f.powerOff()
	f.answer, f.frozen = nil, false
}

func (f *firmware) seesCard() bool { return f.card != nil && f.blind == nil }

func (f *firmware) handle(ctx context.Context, raw []byte) {
	if f.frozen || len(raw) < headerSize { // too short for a sequence number to answer to
		return
	}
	m := message{kind: raw[0], slot: raw[5], sequence: raw[6], parameter: raw[7], data: raw[headerSize:]}
	switch {
	case len(raw) > maxMessage || int(binary.LittleEndian.Uint32(raw[1:])) != len(m.data):
		f.reply(m, badLength, nil)
	case f.running != nil:
		f.reply(m, slotBusy, nil)
	case m.kind == getSlotStatus:
		f.reply(m, succeeded, nil)
	case m.kind == iccPowerOn:
		f.powerOn(m)
	case m.kind == iccPowerOff:
		f.cutPower(m)
	case m.kind != setParameters && m.kind != xfrBlock:
		f.reply(m, notSupported, nil)
	case f.powered == nil:
		f.reply(m, cardMute, nil)
	case m.kind == setParameters:
		f.reply(m, succeeded, m.data)
	default:
		f.transfer(ctx, m)
	}
}

// reply builds the answer that goes with a message (§6.2).
func (f *firmware) reply(m message, result outcome, data []byte) {
	var kind, last byte = slotStatus, 0
	switch m.kind {
	case iccPowerOn, xfrBlock:
		kind = dataBlock
	case setParameters:
		kind, last = parameters, m.parameter // the protocol's number
	}
	var card byte = cardActive
	if !f.seesCard() {
		card = cardAbsent
	} else if f.powered == nil {
		card = cardInactive
	}
	length := binary.LittleEndian.AppendUint32(nil, uint32(len(data)))
	rest := []byte{m.slot, m.sequence, result.status | card, result.detail, last}
	f.answer = slices.Concat([]byte{kind}, length, rest, data)
}

func (f *firmware) cutPower(m message) {
	hadPower := f.powered != nil
	f.powerOff()
	f.reply(m, succeeded, nil)
	if hadPower && f.blindFor > 0 {
		f.blind = time.After(f.blindFor)
		f.noteMove()
	}
}

func (f *firmware) powerOn(m message) {
	if !f.seesCard() || len(f.card.ATR()) == 0 {
		f.reply(m, cardMute, nil)
		return
	}
	if f.powered == nil {
		f.log = append(f.log, PowerOn)
	} else {
		f.log = append(f.log, WarmReset)
	}
	f.card.Reset()
	f.powered = &contact{card: f.card}
	atr, _ := apdu.ParseATR(f.card.ATR()) // the host is the judge of a bad one
	if slices.Contains(atr.Protocols, 1) {
		f.powered.blocks = &t1{}
	}
	f.reply(m, succeeded, f.card.ATR())
}

func (f *firmware) transfer(ctx context.Context, m message) {
	command := m.data
	if blocks := f.powered.blocks; blocks != nil {
		var answer []byte
		answer, command = blocks.receive(m.data)
		if answer != nil {
			f.reply(m, succeeded, answer)
			return
		}
	}
	f.log = append(f.log, Command(command))
	ctx, cancel := context.WithCancel(ctx)
	e := &exchange{m, f.powered, make(chan []byte, 1), cancel, make(chan struct{})}
	f.running, f.answer = e, nil
	go func() {
		defer close(e.ended)
		if response := e.contact.card.Process(ctx, command); response != nil {
			e.response <- response
		}
	}()
}

// finish ends the running exchange. Without the power that it began with, the response is lost.
func (f *firmware) finish(response []byte) {
	e := f.running
	f.abandon()
	switch {
	case e.contact != f.powered:
		f.reply(e.request, cardMute, nil)
	case e.contact.blocks != nil:
		f.reply(e.request, succeeded, e.contact.blocks.respond(response))
	default:
		f.reply(e.request, succeeded, response)
	}
}

// abandon waits for the card, whose methods are called one at a time.
func (f *firmware) abandon() {
	if f.running != nil {
		f.running.cancel()
		<-f.running.ended
		f.running = nil
	}
}

func (f *firmware) askForTime() {
	if f.running != nil && f.answer == nil {
		f.reply(f.running.request, moreTime, nil)
	}
}

// noteMove tells the host that the slot has changed, and whether it holds a card now (§6.3.1).
func (f *firmware) noteMove() {
	const present, changed = 0x01, 0x02
	f.notice = []byte{notifySlotChange, changed}
	if f.seesCard() {
		f.notice[1] |= present
	}
	if f.running != nil && f.running.contact != f.powered {
		f.finish(nil)
	}
}
