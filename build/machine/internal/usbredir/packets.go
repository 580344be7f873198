package usbredir

import (
	"encoding/binary"
	"fmt"
	"io"
)

// The numbers and layouts here are those of usbredirproto.h, version 0.7.

type packetType uint32

const (
	hello                    packetType = 0
	deviceConnect            packetType = 1
	reset                    packetType = 3
	interfaceInfo            packetType = 4
	endpointInfo             packetType = 5
	setConfiguration         packetType = 6
	getConfiguration         packetType = 7
	configurationStatus      packetType = 8
	setAltSetting            packetType = 9
	getAltSetting            packetType = 10
	altSettingStatus         packetType = 11
	startInterruptReceiving  packetType = 15
	stopInterruptReceiving   packetType = 16
	interruptReceivingStatus packetType = 17
	cancelDataPacket         packetType = 21
	controlPacket            packetType = 100
	bulkPacket               packetType = 101
	interruptPacket          packetType = 103
)

const (
	statusSuccess   = 0
	statusCancelled = 1
	statusStall     = 4
	statusBabble    = 6

	fullSpeed = 1
)

// capabilities fix the layouts below. QEMU puts no device behind xHCI without the last three.
const capabilities uint32 = 1<<1 | // connect_device_version
	1<<4 | // ep_info_max_packet_size
	1<<5 | // 64bits_ids
	1<<6 // 32bits_bulk_length

// maxPacket is far above any transfer of a card reader.
const maxPacket = 1 << 20

type header struct {
	Type   packetType
	Length uint32
	ID     uint64
}

// helloPacket has a short id, since the other side's capabilities are not yet known.
type helloPacket struct {
	Type         packetType
	Length, ID   uint32
	Version      [64]byte
	Capabilities uint32
}

type connectHeader struct {
	Speed, Class, Subclass, Protocol byte
	Vendor, Product, Release         uint16
}

type interfaceInfoHeader struct {
	Count                             uint32
	Number, Class, Subclass, Protocol [32]byte
}

// endpointInfoHeader has the 16 endpoints that lead out, and then the 16 that lead in.
type endpointInfoHeader struct {
	Type, Interval, Interface [32]byte
	PacketSize                [32]uint16
}

type controlHeader struct {
	Endpoint, Request, RequestType, Status byte
	Value, Index, Length                   uint16
}

type bulkHeader struct {
	Endpoint, Status byte
	Length           uint16
	Stream           uint32
	LengthHigh       uint16
}

type interruptHeader struct {
	Endpoint, Status byte
	Length           uint16
}

type packet struct {
	header
	body []byte
}

func readPacket(in io.Reader) (packet, error) {
	var p packet
	if err := binary.Read(in, binary.LittleEndian, &p.header); err != nil {
		return p, err
	}
	if p.Length > maxPacket {
		return p, fmt.Errorf("a packet of type %d claims %d bytes", p.Type, p.Length)
	}
	p.body = make([]byte, p.Length)
	_, err := io.ReadFull(in, p.body)
	return p, err
}

// writePacket takes the header of the packet's type, as a struct or as bytes.
func writePacket[H any](out io.Writer, kind packetType, id uint64, typed H, data []byte) error {
	length := uint32(binary.Size(typed) + len(data))
	encoded, _ := binary.Append(nil, binary.LittleEndian, header{kind, length, id}) // it has a fixed size
	encoded, err := binary.Append(encoded, binary.LittleEndian, typed)
	if err != nil {
		return err
	}
	_, err = out.Write(append(encoded, data...))
	return err
}

// greet sends our hello, and reads the guest's.
func greet(conn io.ReadWriter) error {
	const headerSize = 12
	size := uint32(binary.Size(helloPacket{}) - headerSize)
	ours := helloPacket{Type: hello, Length: size, Capabilities: capabilities}
	copy(ours.Version[:], "apdugate tests")
	if err := binary.Write(conn, binary.LittleEndian, ours); err != nil {
		return err
	}
	var theirs helloPacket
	if err := binary.Read(conn, binary.LittleEndian, &theirs); err != nil {
		return err
	}
	if theirs.Type != hello || theirs.Length != size || theirs.Capabilities&capabilities != capabilities {
		return fmt.Errorf("the guest's hello of %d bytes has the capabilities %b, and needs %b",
			theirs.Length, theirs.Capabilities, capabilities)
	}
	return nil
}
