package firmware

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func isReadOnly(path string) bool {
	var usage unix.Statfs_t
	return unix.Statfs(path, &usage) == nil && usage.Flags&unix.ST_RDONLY != 0
}

// memoryUnder names the memory that holds a path, or returns "" for a disk and for what it cannot tell.
func memoryUnder(path string, depth int) string {
	var usage unix.Statfs_t
	if depth == 0 || unix.Statfs(path, &usage) != nil {
		return ""
	}
	switch uint32(usage.Type) { // which is signed on 32 bits
	case unix.TMPFS_MAGIC:
		return "tmpfs"
	case unix.RAMFS_MAGIC:
		return "ramfs"
	case unix.OVERLAYFS_SUPER_MAGIC:
		if memory := memoryUnderOverlay(path, usage, depth); memory != "" {
			return "an overlay that writes to " + memory
		}
		return ""
	}
	return memoryUnderDevice("/sys/dev/block/"+deviceOf(path), depth)
}

// deviceOf returns "major:minor".
func deviceOf(path string) string {
	var info unix.Stat_t
	if unix.Stat(path, &info) != nil {
		return ""
	}
	return fmt.Sprintf("%d:%d", unix.Major(info.Dev), unix.Minor(info.Dev))
}

// memoryUnderDevice takes a block device's folder in /sys.
func memoryUnderDevice(device string, depth int) string {
	device, err := filepath.EvalSymlinks(device)
	if depth == 0 || err != nil {
		return ""
	}
	if _, err := os.Stat(device + "/partition"); err == nil {
		device = filepath.Dir(device)
	}
	name := filepath.Base(device)
	if strings.HasPrefix(name, "zram") || strings.HasPrefix(name, "ram") {
		return "the RAM disk " + name
	}
	if image := readLine(device + "/loop/backing_file"); image != "" {
		return memoryUnder(image, depth-1)
	}
	parts, _ := filepath.Glob(device + "/slaves/*") // of the device mapper
	for _, part := range parts {
		if memory := memoryUnderDevice(part, depth-1); memory != "" {
			return memory
		}
	}
	return ""
}

func readLine(path string) string {
	data, _ := os.ReadFile(path) // what is missing says nothing
	return strings.TrimSpace(string(data))
}

// memoryUnderOverlay judges the upper layer, whose figures an overlay gives as its own usage.
// That layer's path may be of an initramfs or a container's host, and lead nowhere or elsewhere.
func memoryUnderOverlay(path string, usage unix.Statfs_t, depth int) string {
	upper, top := findOverlay(path)
	if upper == "" {
		return "" // it is read-only
	}
	upper = nearestExisting(upper)
	var found unix.Statfs_t
	isSeen := unix.Statfs(upper, &found) == nil && uint32(found.Type) != unix.OVERLAYFS_SUPER_MAGIC
	switch {
	case isSeen && found.Blocks == usage.Blocks && found.Bsize == usage.Bsize:
		return memoryUnder(upper, depth-1)
	case usage.Blocks == 0: // ramfs, or tmpfs without a limit
		return "memory"
	case looksLikeTmpfs(top, usage):
		return "tmpfs"
	}
	return ramDiskOfSize(usage.Blocks * uint64(usage.Bsize))
}

// findOverlay returns the upper layer of a path's overlay, and the highest folder of the overlay that is in sight.
func findOverlay(path string) (upper, top string) {
	const (
		deviceField = 2
		rootField   = 3
		pointField  = 4
	)
	device := deviceOf(path)
	highest := ""
	for line := range strings.Lines(readLine("/proc/self/mountinfo")) {
		fields := strings.Fields(line)
		if len(fields) <= pointField || fields[deviceField] != device {
			continue
		}
		for option := range strings.SplitSeq(fields[len(fields)-1], ",") {
			if value, ok := strings.CutPrefix(option, "upperdir="); ok {
				upper = unescapeOctal(value)
			}
		}
		point := unescapeOctal(fields[pointField])
		if deviceOf(point) == device && (top == "" || len(fields[rootField]) < len(highest)) {
			top = point
			highest = fields[rootField]
		}
	}
	if top == "" {
		top = path
	}
	return upper, top
}

func unescapeOctal(field string) string {
	if plain, err := strconv.Unquote(`"` + strings.ReplaceAll(field, `"`, `\"`) + `"`); err == nil {
		return plain
	}
	return field
}

// looksLikeTmpfs takes an overlay's root, for which the upper layer answers. A folder of tmpfs has no blocks and
// 20 bytes for each entry. That can be chance on XFS or Btrfs, so all that is in use must also fit shared memory.
func looksLikeTmpfs(root string, usage unix.Statfs_t) bool {
	const (
		entrySize   = 20
		countersLag = 16 << 20
	)
	var folder unix.Stat_t
	if unix.Stat(root, &folder) != nil || folder.Blocks != 0 || folder.Size == 0 || folder.Size%entrySize != 0 {
		return false
	}
	var system unix.Sysinfo_t
	if unix.Sysinfo(&system) != nil {
		return true
	}
	sharedUnits := system.Sharedram + system.Totalswap - system.Freeswap
	shared := uint64(sharedUnits) * uint64(system.Unit) //nolint:unconvert // it is narrower on 32 bits
	used := (usage.Blocks - usage.Bfree) * uint64(usage.Bsize)
	return usage.Bfree == usage.Bavail && used <= shared+countersLag
}

// ramDiskOfSize finds one that is mounted in any namespace, and that a file system of this size would fill.
func ramDiskOfSize(size uint64) string {
	const sectorSize = 512
	mounted, _ := filepath.Glob("/sys/fs/*/*ram[0-9]*")
	for _, entry := range mounted {
		name := filepath.Base(entry)
		sectors, _ := strconv.ParseUint(readLine("/sys/class/block/"+name+"/size"), 10, 64)
		if room := sectors * sectorSize; size <= room && size >= room/4*3 {
			return "the RAM disk " + name
		}
	}
	return ""
}
