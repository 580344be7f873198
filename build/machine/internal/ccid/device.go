package ccid

import (
	"encoding/binary"

	"apdugate/build/machine/internal/usbredir"
)

// classDescriptor is table 5.1-1.
type classDescriptor struct {
	Length, Type                    byte
	Version                         uint16
	MaxSlotIndex, Voltages          byte
	Protocols                       uint32
	DefaultClock, MaxClock          uint32
	Clocks                          byte
	DataRate, MaxDataRate           uint32
	DataRates                       byte
	MaxIFSD                         uint32
	SynchProtocols, Mechanical      uint32
	Features, MaxMessageLength      uint32
	ClassGetResponse, ClassEnvelope byte
	LCDLayout                       uint16
	PINSupport, MaxBusySlots        byte
}

// Device returns the reader as a USB device. It can be plugged in again and again, and serial may be empty.
//
// libccid drives only the products on its list. These values are those of a uTrust 4701 F's contact slot, from
// libccid's readers/ folder. It waits four times as long for that product's
// first answer as for most (ccid_open_hack_pre), which suits an emulated machine.
func (r *Reader) Device(serial string) usbredir.Device {
	const smartCardClass = 0x0B
	descriptor, _ := binary.Append(nil, binary.LittleEndian, classDescriptor{ // it has a fixed size
		Length: 54, Type: 0x21, Version: 0x0110,
		Voltages: 0b111, Protocols: 0b11, // 5, 3 and 1.8 V; T=0 and T=1
		DefaultClock: 4800, MaxClock: 12000, DataRate: 12903, MaxDataRate: 412903,
		MaxIFSD: maxInformation, MaxMessageLength: maxMessage,
		Features:         0x000104BA, // TPDU level; it chooses voltage, speed and block size itself
		ClassGetResponse: 0xFF, ClassEnvelope: 0xFF, MaxBusySlots: 1,
	})
	return usbredir.Device{
		Vendor: 0x04E6, Product: 0x5724, Release: 0x0104,
		Manufacturer: "apdugate", Name: "Simulated reader", Interface: "Contacts", Serial: serial,
		Class: smartCardClass, ClassDescriptor: descriptor, Run: r.run,
	}
}
