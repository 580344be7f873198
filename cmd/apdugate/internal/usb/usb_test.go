package usb_test

import (
	"slices"
	"testing"
	"testing/fstest"

	"apdugate/cmd/apdugate/internal/usb"
)

func TestOnlyIdleReadersAreReset(t *testing.T) {
	sys := fstest.MapFS{}
	for name, content := range map[string]string{
		"1-1/busnum": "1", "1-1/devnum": "2", "1-1:1.0/bInterfaceClass": "09", "1-1:1.0/driver": "hub",
		"1-1.2/busnum": "1", "1-1.2/devnum": "14", "1-1.2:1.0/bInterfaceClass": "0b", "1-1.2:1.1/bInterfaceClass": "0b",
		"1-2/busnum": "1", "1-2/devnum": "4", "1-2:1.0/bInterfaceClass": "0b", "1-2:1.0/driver": "usbfs",
		"1-3/busnum": "1", "1-3/devnum": "5", "1-3:1.0/bInterfaceClass": "0b",
		"1-3:1.1/bInterfaceClass": "03", "1-3:1.1/driver": "usbhid",
		"2-1/busnum": "2", "2-1/devnum": "2", "2-1:1.0/bInterfaceClass": "ff",
	} {
		sys["bus/usb/devices/"+name] = &fstest.MapFile{Data: []byte(content + "\n")}
	}
	if got := usb.IdleReaders(sys); !slices.Equal(got, []string{"/dev/bus/usb/001/014"}) {
		t.Errorf("got %q", got)
	}
}
