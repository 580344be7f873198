//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"apdugate/build/internal/harness"
	"apdugate/firmware"
)

// folderOnDisk is for what must not be in memory, as /tmp may be.
func folderOnDisk(t *testing.T) string {
	folder := must(os.MkdirTemp("/var/tmp", "apdugate-e2e-")) //nolint:usetesting // see above
	t.Cleanup(func() { os.RemoveAll(folder) })
	return folder
}

// bareSite has no PKI.
func bareSite(t *testing.T, dir string) *site {
	return &site{Site: harness.Site{T: t, Dir: dir}, t: t, dir: dir}
}

// loopDevice returns one with an empty file system, whose image is in a folder.
func loopDevice(s *site, folder, size string) string {
	const script = "cd %q; truncate -s %s image; mkfs.ext4 -q -m 0 image; losetup --find --show image"
	device := strings.TrimSpace(s.run(fmt.Sprintf(script, folder, size)))
	s.t.Cleanup(func() { s.run("losetup --detach " + device) })
	return device
}

// poseAsZram returns a loop device that /sys shows as zram9, since a test machine may not give out a real one.
func poseAsZram(s *site) string {
	const folders = "/sys/dev/block /sys/class/block /sys/fs/ext4"
	device := loopDevice(s, s.dir, "64M")
	s.run("for folder in " + folders + "; do mount -t tmpfs sys $folder; done")
	s.t.Cleanup(func() { s.run("umount " + folders) })
	s.run(`mkdir /sys/class/block/zram9 /sys/fs/ext4/zram9; echo 131072 >/sys/class/block/zram9/size
		ln -s /sys/class/block/zram9 /sys/dev/block/$(stat -c %Hr:%Lr ` + device + ")")
	return device
}

func TestRootsThatForget(t *testing.T) {
	outside(t, "true") // for root
	// Each script mounts something on root. An upper layer that is unmounted is like that of an initramfs or a host.
	const layers = `overlay() {
			mkdir -p "$1/upper" "$1/work"
			mount -t overlay -o "lowerdir=$PWD/lower,upperdir=$PWD/$1/upper,workdir=$PWD/$1/work" overlay "${2:-root}"
		}
		mkdir -p root rw disk 'r w' lower/updates/inbox
		`
	const inMemory = "an overlay that writes to "
	for name, c := range map[string]struct{ script, says string }{
		"a disk":                     {"mount --bind lower root", ""},
		"tmpfs":                      {"mount -t tmpfs m root", "is on tmpfs"},
		"ramfs":                      {"mount -t ramfs m root", "is on ramfs"},
		"zram":                       {"mount $ZRAM root", "is on the RAM disk zram"},
		"an image in memory":         {"mount $LOOP root", "is on tmpfs"},
		"a link into memory":         {"mount -t tmpfs m rw; ln -s ../rw root/updates", "is on tmpfs"},
		"read-only":                  {"mount --bind -o ro lower root", "is on a read-only file system"},
		"an overlay without upper":   {"mount -t overlay -o lowerdir=lower:disk o root", "is on a read-only file system"},
		"an overlay on tmpfs":        {"mount -t tmpfs m 'r w'; overlay 'r w'", inMemory + "tmpfs"},
		"an overlay on hidden tmpfs": {"mount -t tmpfs m rw; overlay rw; umount rw", inMemory + "tmpfs"},
		"an overlay on hidden ramfs": {"mount -t ramfs m rw; overlay rw; umount rw", inMemory + "memory"},
		"an overlay on zram":         {"mount $ZRAM rw; overlay rw", inMemory + "the RAM disk zram"},
		"an overlay on hidden zram":  {"mount $ZRAM rw; overlay rw; umount rw", inMemory + "the RAM disk zram"},
		"a part of such an overlay": {
			"mount -t tmpfs m rw; overlay rw disk; umount rw; mkdir root/updates; mount --bind disk/updates root/updates",
			inMemory + "tmpfs",
		},
		"a partition in such an overlay": {"mount -t tmpfs m rw; overlay rw; mount --bind disk root/updates", ""},
		"an overlay on a disk":           {"mount $DISK rw; overlay rw", ""},
		"a container's overlay":          {"mount $DISK rw; overlay rw; umount rw; mount -t tmpfs other rw", ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := bareSite(t, folderOnDisk(t))
			unmountAll := func(under string) {
				s.run(fmt.Sprintf(`findmnt -rno TARGET | { grep -F %q || true; } | tac |
					while read -r point; do umount "$(printf %%b "$point")"; done`, under))
			}
			script := c.script
			if strings.Contains(script, "ZRAM") {
				script = "ZRAM=" + poseAsZram(s) + "; " + script
			}
			if strings.Contains(script, "DISK") {
				script = "DISK=" + loopDevice(s, s.dir, "8M") + "; " + script
			}
			if strings.Contains(script, "LOOP") {
				s.run("mkdir memory; mount -t tmpfs m memory")
				t.Cleanup(func() { s.run("umount --lazy memory") })
				script = "LOOP=" + loopDevice(s, s.path("memory"), "8M") + "; " + script
			}
			t.Cleanup(func() {
				unmountAll(s.path("r"))
				unmountAll(s.path("disk"))
			})
			s.run(layers + script)

			err := firmware.Home{Lasting: firmware.Folder(filepath.Join(s.dir, "root/updates"))}.CheckDisk()
			if (err == nil) != (c.says == "") || !strings.Contains(fmt.Sprint(err), c.says) {
				t.Errorf("got %v; want %q", err, c.says)
			}
			forgets := err != nil && !strings.Contains(c.says, "read-only")
			if errors.Is(err, firmware.ErrForgets) != forgets {
				t.Errorf("got %v, which is of another kind", err)
			}
		})
	}
}

func TestDoctorSaysWhatARootForgets(t *testing.T) {
	s := newSite(t)
	s.configure()
	s.run("mkdir -p rw; mount -t tmpfs m rw; cp -a pki gateway.toml rw")
	t.Cleanup(func() { s.run("umount rw") })
	inMemory := bareSite(t, s.path("rw"))
	inMemory.diagnose(
		`warn disk \S+state is forgotten at each boot, since it is on tmpfs: .* events .* revocations`,
		`warn disk \S+ is forgotten at each boot, since it is on tmpfs: an enrolment`)
}
