package usbredir

import (
	"context"
	"encoding/binary"
	"slices"
	"unicode/utf16"
)

// Device is a full-speed USB device with one interface: a bulk endpoint each way, and an interrupt endpoint.
type Device struct {
	Vendor, Product, Release uint16
	// Serial may be empty.
	Manufacturer, Name, Serial, Interface string
	Class                                 byte
	// ClassDescriptor follows the interface's descriptor.
	ClassDescriptor []byte
	// Run is the firmware. The device has power until ctx ends.
	Run func(ctx context.Context, endpoints Endpoints)
}

// Endpoints carry one transfer in each message. In and Interrupt block until the guest asks.
type Endpoints struct {
	Out           <-chan []byte
	In, Interrupt chan<- []byte
	// Reset tells of a reset of the port, as at each plug.
	Reset <-chan struct{}
}

const (
	directionIn = 0x80

	bulkOut     = 0x01
	bulkIn      = directionIn | 0x02
	interruptIn = directionIn | 0x03

	controlPacketSize  = 64
	configurationValue = 1
)

// Transfer types, which USB and usbredir number alike.
const (
	typeControl   = 0
	typeBulk      = 2
	typeInterrupt = 3
	typeInvalid   = 255
)

type endpoint struct{ address, transferType, packetSize, interval byte }

var endpoints = []endpoint{{bulkOut, typeBulk, 64, 0}, {bulkIn, typeBulk, 64, 0}, {interruptIn, typeInterrupt, 8, 16}}

// Standard requests and descriptors, from chapter 9 of USB 2.0.
const (
	getStatus     = 0
	clearFeature  = 1
	getDescriptor = 6

	deviceDescriptor        = 1
	configurationDescriptor = 2
	stringDescriptor        = 3
	interfaceDescriptor     = 4
	endpointDescriptor      = 5
)

// The numbers of the strings.
const (
	languagesString = iota
	manufacturerString
	nameString
	interfaceString
	serialString
)

// control answers a request on endpoint 0. The device stalls those that it does not know.
func (d Device) control(request controlHeader) (data []byte, known bool) {
	const classOrVendor = 0x60
	switch {
	case request.RequestType&classOrVendor != 0:
		return nil, false
	case request.Request == getStatus:
		return []byte{0, 0}, true
	case request.Request == getDescriptor:
		data = d.descriptor(byte(request.Value>>8), byte(request.Value))
		return data, data != nil
	}
	return nil, request.Request == clearFeature
}

func (d Device) descriptor(kind, index byte) []byte {
	switch kind {
	case deviceDescriptor:
		var serial byte
		if d.Serial != "" {
			serial = serialString
		}
		const usb20, configurations = 0x0200, 1
		return describe(kind, words(usb20), []byte{0, 0, 0, controlPacketSize}, words(d.Vendor, d.Product, d.Release),
			[]byte{manufacturerString, nameString, serial, configurations})
	case configurationDescriptor:
		return d.configuration()
	case stringDescriptor:
		const usEnglish = "\u0409"
		texts := []string{usEnglish, d.Manufacturer, d.Name, d.Interface, d.Serial}
		if int(index) < len(texts) {
			return describe(kind, words(utf16.Encode([]rune(texts[index]))...))
		}
	}
	return nil
}

func (d Device) configuration() []byte {
	parts := describe(interfaceDescriptor, []byte{0, 0, byte(len(endpoints)), d.Class, 0, 0, interfaceString})
	parts = append(parts, d.ClassDescriptor...)
	for _, e := range endpoints {
		fields := []byte{e.address, e.transferType, e.packetSize, 0, e.interval}
		parts = append(parts, describe(endpointDescriptor, fields)...)
	}
	const ownSize, interfaces, busPowered, milliamperes = 9, 1, 0x80, 100
	fields := []byte{interfaces, configurationValue, 0, busPowered, milliamperes / 2}
	return append(describe(configurationDescriptor, words(uint16(ownSize+len(parts))), fields), parts...)
}

func describe(kind byte, fields ...[]byte) []byte {
	body := slices.Concat(fields...)
	return append([]byte{byte(2 + len(body)), kind}, body...)
}

func words(values ...uint16) []byte {
	var encoded []byte
	for _, value := range values {
		encoded = binary.LittleEndian.AppendUint16(encoded, value)
	}
	return encoded
}
