//go:build machine

package machine

import (
	"testing"

	"apdugate/build/machine/internal/guest"
	"apdugate/drivers/sim"
)

// The same disk goes into a Raspberry Pi 3 as its SD card. Network and reader are behind the Pi's own USB controller.
func TestSignedSessionOnARaspberryPi3(t *testing.T) {
	b := copyOriginal(t)
	b.pi.PowerOn(guest.RaspberryPi3)
	b.pi.AwaitLogin()
	b.pi.SetClock()
	wantText(t, b.pi.Run("cat /proc/device-tree/model"), "Raspberry Pi 3 Model B")
	wantText(t, b.pi.Run("findmnt -n -o SOURCE /"), "/dev/mmcblk0")
	b.awaitOnline()
	b.pi.PlugQEMUReader(sim.T0(newCard()))
	b.wantServing(qemuReader)
}
