package updates_test

import (
	"os"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/firmware"
)

func TestNothingIsFetchedIntoMemory(t *testing.T) {
	inMemory := must(os.MkdirTemp("/dev/shm", "apdugate-")) //nolint:usetesting // this one is surely a tmpfs
	t.Cleanup(func() { os.RemoveAll(inMemory) })
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.stopAgent()
		g.home.Lasting = firmware.Folder(inMemory) // without a state, as where /var starts empty
		g.home.MayForget = false
		g.startAgent()
		g.Desire(wish(5, "http://works", key))
		g.want(time.Hour, "5 refused an update would not last: "+inMemory+" is forgotten at each boot", 0)
	})
}
