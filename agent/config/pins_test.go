package config_test

import (
	"fmt"
	"strings"
	"testing"
)

func TestPins(t *testing.T) {
	const reader = "[[reader]]\ndriver = 'pn532'\nname = 'a'\nport = 'SPI0.0'\n"
	loaded, err := load(t, t.TempDir(), minimal+reader+"bus = 'SPI'\ncs_pin = 'GPIO4'\nreset_pin = 'GPIO20'")
	if err != nil || loaded.Readers[0].PN532().CSPin != "GPIO4" {
		t.Errorf("got %+v, %v", loaded, err)
	}
	for settings, want := range map[string]string{
		reader + "bus = 'i2c'\ncs_pin = 'GPIO4'":                        `cs_pin is only for the bus "spi"`,
		reader + "bus = 'spi'\ncs_pin = 'GPIO4'\nirq_pin = '4'":         "is used twice",
		reader + "bus = 'spi'\ncs_pin = 'BCM4'\n[leds]\nbusy = 'pin 7'": "is used twice",
		"[[reader]]\ndriver = 'pcsc'\ncs_pin = 'GPIO4'":                 "takes only match",
	} {
		if _, err := load(t, t.TempDir(), minimal+settings); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v\nwant %s", err, want)
		}
	}
}
