package apdu

import "fmt"

var instructionNames = map[byte]string{
	0x04: "DEACTIVATE", 0x06: "DEACTIVATE RECORD", 0x08: "ACTIVATE RECORD", 0x0C: "ERASE RECORD",
	0x0E: "ERASE BINARY", 0x20: "VERIFY", 0x22: "MANAGE SECURITY ENVIRONMENT", 0x24: "CHANGE REFERENCE DATA",
	0x26: "DISABLE VERIFICATION REQUIREMENT", 0x28: "ENABLE VERIFICATION REQUIREMENT",
	0x2A: "PERFORM SECURITY OPERATION", 0x2C: "RESET RETRY COUNTER", 0x44: "ACTIVATE",
	0x46: "GENERATE ASYMMETRIC KEY PAIR", 0x70: "MANAGE CHANNEL", 0x82: "EXTERNAL AUTHENTICATE",
	0x84: "GET CHALLENGE", 0x86: "GENERAL AUTHENTICATE", 0x88: "INTERNAL AUTHENTICATE",
	0xA2: "SEARCH RECORD", 0xA4: "SELECT", 0xB0: "READ BINARY", 0xB2: "READ RECORD",
	0xC0: "GET RESPONSE", 0xC2: "ENVELOPE", 0xCA: "GET DATA", 0xCB: "GET DATA", 0xD0: "WRITE BINARY",
	0xD6: "UPDATE BINARY", 0xDA: "PUT DATA", 0xDB: "PUT DATA", 0xDC: "UPDATE RECORD",
	0xE0: "CREATE FILE", 0xE2: "APPEND RECORD", 0xE4: "DELETE", 0xE6: "TERMINATE DF",
	0xE8: "TERMINATE", 0xFE: "TERMINATE CARD USAGE",
}

// healthCardNames holds the instructions that gematik's card operating system
// defines in class 80.
var healthCardNames = map[byte]string{
	0x0C: "DELETE RECORD", 0x0E: "SET LOGICAL EOF", 0x20: "GET PIN STATUS", 0x82: "GET SECURITY STATUS KEY",
	0x84: "GET RANDOM", 0xCA: "LIST PUBLIC KEY", 0xFA: "FINGERPRINT",
}

var applicationNames = map[string]string{
	"\xD2\x76\x00\x01\x44\x80\x00": "eGK root", "\xD2\x76\x00\x01\x46\x01": "HBA root",
	"\xD2\x76\x00\x01\x46\x06": "SMC-B root", "\xD2\x76\x00\x00\x01\x02": "DF.HCA",
	"\xA0\x00\x00\x01\x67ESIGN": "DF.ESIGN",
}

// Describe names a command for people, as in "READ BINARY, short file 02".
// It shows no command data but the name of a selected file.
func Describe(raw []byte) string {
	c, err := Parse(raw)
	if err != nil {
		return "not an ISO 7816-4 command"
	}
	name := Instruction(c.CLA, c.INS)
	switch {
	case c.CLA&0x80 != 0 || instructionNames[c.INS] == "":
		return name
	case c.CLA&0x40 == 0 && c.CLA&0x0C != 0:
		return name + ", secure messaging"
	case c.CLA&0x10 != 0:
		return name + ", chained"
	}
	return name + operand(c)
}

// Instruction names a command by its first two bytes alone, and so is fit for a log.
func Instruction(class, instruction byte) string {
	switch {
	case class&0xF0 == 0x80 && healthCardNames[instruction] != "":
		return healthCardNames[instruction]
	case class&0x80 != 0:
		return fmt.Sprintf("proprietary instruction %02X", instruction)
	case instructionNames[instruction] == "":
		return fmt.Sprintf("unknown instruction %02X", instruction)
	}
	return instructionNames[instruction]
}

func operand(c Command) string {
	switch {
	case c.INS == 0xA4 && applicationNames[string(c.Data)] != "":
		return " " + applicationNames[string(c.Data)]
	case c.INS == 0xA4 && len(c.Data) > 0 && len(c.Data) <= 16:
		return fmt.Sprintf(" %X", c.Data)
	case c.INS == 0xB0 && c.P1&0x80 != 0:
		return fmt.Sprintf(", short file %02X", c.P1&0x1F)
	case c.INS == 0xB0:
		return fmt.Sprintf(", offset %d", int(c.P1)<<8|int(c.P2))
	case c.INS == 0xB2 && c.P2>>3 != 0:
		return fmt.Sprintf(" %d, short file %02X", c.P1, c.P2>>3)
	case c.INS == 0xB2:
		return fmt.Sprintf(" %d", c.P1)
	}
	return ""
}

var statusMeanings = map[Status]string{
	0x9000: "success", 0x6281: "data may be corrupt", 0x6282: "end of file reached early",
	0x6283: "file deactivated", 0x6285: "file terminated", 0x6287: "record deactivated",
	0x6300: "authentication failed", 0x6581: "memory failure", 0x6700: "wrong length",
	0x6881: "logical channel not supported", 0x6882: "secure messaging not supported",
	0x6883: "last command of the chain expected", 0x6884: "chaining not supported",
	0x6981: "wrong file type", 0x6982: "security status not satisfied", 0x6983: "authentication method blocked",
	0x6984: "reference data not usable", 0x6985: "conditions of use not satisfied", 0x6986: "no current file",
	0x6987: "secure messaging objects missing", 0x6988: "secure messaging objects incorrect",
	0x6A80: "wrong command data", 0x6A81: "function not supported", 0x6A82: "file not found",
	0x6A83: "record not found", 0x6A84: "not enough memory", 0x6A86: "wrong P1 or P2",
	0x6A88: "referenced data not found", 0x6B00: "offset or parameters out of range",
	0x6D00: "instruction not supported", 0x6E00: "class not supported", 0x6F00: "no precise diagnosis",
}

// Meaning says in a few words what the status word means.
func (s Status) Meaning() string {
	if meaning, ok := statusMeanings[s]; ok {
		return meaning
	}
	switch sw1 := s.SW1(); {
	case sw1 == 0x61:
		return fmt.Sprintf("%d more bytes available", s.Length())
	case sw1 == 0x6C:
		return fmt.Sprintf("wrong Le, should be %d", s.Length())
	case s&0xFFF0 == 0x63C0:
		return fmt.Sprintf("%d tries left", s&0xF)
	case sw1 == 0x62 || sw1 == 0x63:
		return "warning"
	case sw1 >= 0x64 && sw1 <= 0x66:
		return "execution error"
	case sw1 >= 0x67 && sw1 <= 0x6F:
		return "checking error"
	}
	return "proprietary"
}

// Length reads SW2 as the length that 61xx and 6Cxx announce, where 00 is 256.
func (s Status) Length() int {
	if s.SW2() == 0 {
		return MaxShort
	}
	return int(s.SW2())
}
