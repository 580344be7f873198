// Package usbredir shows a USB device that is written in Go to QEMU's usb-redir, and so to the guest's kernel.
//
// It is the "usb-host" of usbredir's "USB Network Redirection protocol description", version 0.7.
package usbredir

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
)

// maxWaiting bounds the transfers that wait in either direction.
const maxWaiting = 16

// Serve runs a device until ctx ends or the connection fails. It closes conn.
func Serve(ctx context.Context, conn io.ReadWriteCloser, device Device) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cutPower := context.WithCancelCause(ctx)
	defer cutPower(nil)
	context.AfterFunc(ctx, func() { conn.Close() })

	l := &link{conn: conn, device: device, out: make(chan []byte, maxWaiting), reset: make(chan struct{}, 1)}
	if err := l.connect(); err != nil {
		return err
	}
	packets, in, interrupt := make(chan packet), make(chan []byte), make(chan []byte)
	workers.Go(func() { cutPower(readPackets(ctx, conn, packets)) })
	workers.Go(func() { device.Run(ctx, Endpoints{l.out, in, interrupt, l.reset}) })
	for {
		var err error
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case p := <-packets:
			err = l.handle(p)
		case data := <-onlyIf(len(l.reads) > 0, in):
			err = l.completeRead(data)
		case data := <-onlyIf(l.listening, interrupt):
			typed := interruptHeader{Endpoint: interruptIn, Length: uint16(len(data))}
			err = writePacket(conn, interruptPacket, 0, typed, data)
		}
		if err != nil {
			return err
		}
	}
}

func onlyIf(wanted bool, source <-chan []byte) <-chan []byte {
	if wanted {
		return source
	}
	return nil
}

func readPackets(ctx context.Context, in io.Reader, packets chan<- packet) error {
	for {
		p, err := readPacket(in)
		if err != nil {
			return err
		}
		select {
		case packets <- p:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// link belongs to the loop in Serve.
type link struct {
	conn   io.ReadWriter
	device Device
	out    chan []byte
	reset  chan struct{}
	// reads wait for the device to have something to say.
	reads     []read
	listening bool
}

type read struct {
	id   uint64
	size int
}

func (l *link) connect() error {
	if err := greet(l.conn); err != nil {
		return err
	}
	if err := l.describe(); err != nil {
		return err
	}
	d := l.device
	typed := connectHeader{Speed: fullSpeed, Vendor: d.Vendor, Product: d.Product, Release: d.Release}
	return writePacket(l.conn, deviceConnect, 0, typed, nil)
}

// describe has to come before the connect, and again with each choice of a configuration or a setting.
func (l *link) describe() error {
	var info endpointInfoHeader
	for i := range info.Type {
		info.Type[i] = typeInvalid
	}
	control := []endpoint{{0, typeControl, controlPacketSize, 0}, {directionIn, typeControl, controlPacketSize, 0}}
	for _, e := range append(control, endpoints...) {
		i := e.address&directionIn>>3 | e.address&0x0F
		info.Type[i], info.Interval[i], info.PacketSize[i] = e.transferType, e.interval, uint16(e.packetSize)
	}
	if err := writePacket(l.conn, endpointInfo, 0, info, nil); err != nil {
		return err
	}
	return writePacket(l.conn, interfaceInfo, 0, interfaceInfoHeader{Count: 1, Class: [32]byte{l.device.Class}}, nil)
}

func (l *link) handle(p packet) error {
	reply := func(kind packetType, fields ...byte) error { return writePacket(l.conn, kind, p.ID, fields, nil) }
	switch p.Type {
	case reset:
		select {
		case l.reset <- struct{}{}:
		default:
		}
		return nil
	case setConfiguration:
		return errors.Join(l.describe(), reply(configurationStatus, statusSuccess, configurationValue))
	case getConfiguration:
		return reply(configurationStatus, statusSuccess, configurationValue)
	case setAltSetting:
		return errors.Join(l.describe(), reply(altSettingStatus, statusSuccess, 0, 0))
	case getAltSetting:
		return reply(altSettingStatus, statusSuccess, 0, 0)
	case startInterruptReceiving, stopInterruptReceiving:
		l.listening = p.Type == startInterruptReceiving
		return reply(interruptReceivingStatus, statusSuccess, interruptIn)
	case cancelDataPacket:
		return l.cancel(p.ID)
	case controlPacket:
		return l.control(p)
	case bulkPacket:
		return l.bulk(p)
	default:
		return fmt.Errorf("a packet of type %d is not meant for this device", p.Type)
	}
}

func (l *link) control(p packet) error {
	var request controlHeader
	if _, err := binary.Decode(p.body, binary.LittleEndian, &request); err != nil {
		return err
	}
	data, known := l.device.control(request)
	data = data[:min(len(data), int(request.Length))]
	request.Length = uint16(len(data))
	request.Status = statusSuccess // QEMU leaves rubbish there
	if !known {
		request.Status = statusStall
	}
	return writePacket(l.conn, controlPacket, p.ID, request, data)
}

func (l *link) bulk(p packet) error {
	var request bulkHeader
	headerSize, err := binary.Decode(p.body, binary.LittleEndian, &request)
	switch {
	case err != nil:
		return err
	case len(l.reads) == maxWaiting || len(l.out) == maxWaiting:
		return fmt.Errorf("%d transfers wait already", maxWaiting)
	case request.Endpoint == bulkIn:
		l.reads = append(l.reads, read{p.ID, int(request.LengthHigh)<<16 | int(request.Length)})
		return nil
	}
	l.out <- p.body[headerSize:]
	request.Status = statusSuccess
	return writePacket(l.conn, bulkPacket, p.ID, request, nil)
}

func (l *link) completeRead(data []byte) error {
	first := l.reads[0]
	l.reads = l.reads[1:]
	typed := bulkHeader{Endpoint: bulkIn}
	if len(data) > first.size {
		data, typed.Status = data[:first.size], statusBabble
	}
	typed.Length, typed.LengthHigh = uint16(len(data)), uint16(len(data)>>16)
	return writePacket(l.conn, bulkPacket, first.id, typed, data)
}

// cancel does nothing about a transfer that has been answered meanwhile.
func (l *link) cancel(id uint64) error {
	i := slices.IndexFunc(l.reads, func(r read) bool { return r.id == id })
	if i < 0 {
		return nil
	}
	l.reads = slices.Delete(l.reads, i, i+1)
	return writePacket(l.conn, bulkPacket, id, bulkHeader{Endpoint: bulkIn, Status: statusCancelled}, nil)
}
