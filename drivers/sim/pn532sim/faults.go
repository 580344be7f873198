package pn532sim

import (
	"slices"
)

// FaultKind is something that goes wrong with one command.
type FaultKind int

// The faults.
const (
	// CorruptCommand has the chip see a bad checksum, and so stay silent.
	CorruptCommand FaultKind = iota + 1
	CorruptACK
	LostACK
	CorruptReply
	LostReply
	// Noise puts stray bytes between the ACK and the reply.
	Noise
	// FailedWrite is a bus error before the command has arrived, and FailedWriteThatArrives one after.
	FailedWrite
	FailedWriteThatArrives
	// FailedACKRead and FailedReplyRead are bus errors that use up the frame. A UART just loses it.
	FailedACKRead
	FailedReplyRead
	// RadioError is a bad CRC on the way to the card.
	RadioError
	// LostBlock never reaches the card. LostAnswer and DamagedAnswer strike what the card sends back.
	LostBlock
	LostAnswer
	DamagedAnswer
)

// The codes of the commands that reach a card.
const (
	// DataExchange carries a card's commands. In a [Fault] it also stands for the
	// blocks that do so through InCommunicateThru, which are all but R(NAK).
	DataExchange    = 0x40
	CommunicateThru = 0x42
)

// Fault says which commands a fault strikes.
type Fault struct {
	Kind FaultKind
	// Command, unless zero, counts only the commands with this code.
	Command byte
	// Skip is how many commands pass first.
	Skip int
	// Every, if set, has it strike again at each so many commands.
	Every int
	// Bit is the first that a corruption flips, counted round the frame, and Burst how many more follow.
	Bit, Burst int
}

// Inject adds a fault.
func (c *Chip) Inject(fault Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.faults = append(c.faults, fault)
}

// nextFault counts a command against every fault, and returns one that is due.
func (c *Chip) nextFault(code byte, args []byte) (due Fault) {
	carriesCommand := code == CommunicateThru && len(args) > 0 && args[0]&^(pcbHasCID|1) != pcbNAK
	for i := range c.faults {
		f := &c.faults[i]
		if f.Command != 0 && code != f.Command && (f.Command != DataExchange || !carriesCommand) {
			continue
		}
		f.Skip--
		if f.Skip < 0 {
			due = *f
			f.Skip = f.Every - 1
		}
	}
	c.faults = slices.DeleteFunc(c.faults, func(f Fault) bool { return f.Skip < 0 })
	return due
}

// strikes uses up a fault on the radio, which hits only the first frame of a command.
func (c *Chip) strikes(kind FaultKind) bool {
	if c.striking.Kind != kind {
		return false
	}
	c.striking = Fault{}
	return true
}

// damage applies whichever of three faults is striking.
func (c *Chip) damage(frame []byte, corrupt, lost, unreadable FaultKind) outgoing {
	switch c.striking.Kind {
	case corrupt:
		frame = slices.Clone(frame)
		for bit := c.striking.Bit; bit <= c.striking.Bit+c.striking.Burst; bit++ {
			frame[bit/8%len(frame)] ^= 1 << (bit % 8)
		}
	case lost:
		frame = nil
	default:
	}
	return outgoing{data: frame, breaksBus: c.striking.Kind == unreadable}
}
