package pn532sim

import (
	"bytes"
	"time"
)

// The status bytes that the simulation gives, by libnfc's table.
const (
	statusOK           = 0x00
	statusTimeout      = 0x01
	statusCRC          = 0x02
	statusProtocol     = 0x0B
	statusWrongContext = 0x27
	statusMore         = 0x40
)

// settings is what a reset forgets.
type settings struct {
	autoRATS       bool
	drivesIRQ      bool
	passiveRetries byte
	rawTimeout     time.Duration
	rawRetries     byte
	registers      map[[2]byte]byte
}

// defaultSettings has the values that libnfc's comments on RFConfiguration give.
func defaultSettings() settings {
	return settings{
		autoRATS:       true,
		drivesIRQ:      true,
		passiveRetries: 0xFF,
		rawTimeout:     timeoutOf(0x0A),
		registers:      map[[2]byte]byte{},
	}
}

// timeoutOf follows nfcpy's send_cmd_recv_rsp. Zero is none.
func timeoutOf(code byte) time.Duration {
	if code == 0 {
		return 0
	}
	return 50 * time.Microsecond << min(code, 0x10)
}

// execute reports whether the chip knows the command and its arguments.
// It knows those that libnfc sends a PN532 as a reader, in the forms of its pn53x.c.
func (c *Chip) execute(code byte, args []byte) bool {
	switch n := len(args); {
	case code == 0x00 && n > 0 && args[0] == 0x00: // Diagnose: echo
		c.reply(code, args...)
	case code == 0x00 && bytes.Equal(args, []byte{0x06}): // Diagnose: presence
		c.diagnosePresence()
	case code == 0x02 && n == 0: // GetFirmwareVersion
		c.reply(code, 0x32, 0x01, 0x06, 0x07)
	case code == 0x06 && n > 0 && n%2 == 0: // ReadRegister
		var values []byte
		for ; len(args) > 0; args = args[2:] {
			values = append(values, c.registers[[2]byte(args)])
		}
		c.reply(code, values...)
	case code == 0x08 && n > 0 && n%3 == 0: // WriteRegister
		for ; len(args) > 0; args = args[3:] {
			c.registers[[2]byte(args)] = args[2]
		}
		c.reply(code)
	case code == 0x12 && n == 1: // SetParameters
		c.autoRATS = args[0]&0x10 != 0
		c.reply(code)
	case code == 0x14 && n >= 1 && n <= 3 && args[0] == 0x01: // SAMConfiguration: normal mode
		c.power = running
		c.drivesIRQ = n < 3 || args[2] == 0x01
		c.reply(code)
	case code == 0x16 && n >= 1: // PowerDown
		c.reply(code, statusOK)
		c.switchField(false)
		c.power = asleep
	case code == 0x32 && n >= 2 && c.configureRF(args[0], args[1:]):
		c.reply(code)
	case code == DataExchange && n >= 1 && n <= 263:
		c.dataExchange(args[0], args[1:])
	case code == CommunicateThru:
		c.communicateThru(args, c.rawRetries)
	case (code == 0x44 || code == 0x52) && n == 1: // InDeselect, InRelease
		c.deselect()
		c.reply(code, statusOK)
	case code == 0x4A && n >= 2 && args[0] >= 1 && args[0] <= 2:
		return c.list(args[1], args[2:])
	default:
		return false
	}
	return true
}

func (c *Chip) configureRF(item byte, values []byte) bool {
	switch n := len(values); {
	case item == 0x01 && n == 1:
		c.switchField(values[0]&1 != 0)
	case item == 0x02 && n == 3:
		c.rawTimeout = timeoutOf(values[2])
	case item == 0x04 && n == 1:
		c.rawRetries = values[0]
	case item == 0x05 && n == 3:
		c.passiveRetries = values[2]
	default:
		return false
	}
	return true
}
