//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/firmware"
	"apdugate/scenario"
)

var hostArchitecture = string(firmware.OwnArchitecture())

const (
	// These only shorten waits.
	quickTrial = "[update]\nkeys = ['release.pub']\nstable_for = '2s'\nhealthy_within = '12s'\nidle_wait = '1m'\n"
	quickUnit  = "[Service]\nWatchdogSec=4\nTimeoutStartSec=5\nRestartSec=2\n"

	operatorFlags = " --broker mqtts://localhost --ca pki/broker-ca.pem --cert pki/operator.pem --key pki/operator.key"
)

// deployment is a gateway that was installed from its package, with all that an operator has.
type deployment struct {
	*container
	files string // the site's URL
	card  *sim.Recorder
	pull  func()
}

func (d *deployment) installPackage(version string) {
	d.t.Helper()
	d.run(fmt.Sprintf("cp %q/*.deb package.deb", release(d.t, version, hostArchitecture)))
	d.want("dpkg --install /mnt/package.deb")
}

// sign makes a release of a program, in a folder named by its sequence number.
func (d *deployment) sign(sequence int, version, program string) {
	d.t.Helper()
	d.run(fmt.Sprintf("mkdir %d; cp %q %[1]d/apdugate_%[3]s_%s; apdugatectl release sign %[1]d --sequence %[1]d --key release.key", sequence, program, version, hostArchitecture))
}

func (d *deployment) built(version string) string {
	return fmt.Sprintf("%s/apdugate_%s_%s", release(d.t, version, hostArchitecture), version, hostArchitecture)
}

func (d *deployment) rolloutCommand(sequence int) string {
	return fmt.Sprintf("apdugatectl fleet rollout %d --retry-for 0s --url %s/%[1]d%[3]s", sequence, d.files, operatorFlags)
}

func (d *deployment) wantFailedRollout(sequence int, says string) {
	d.t.Helper()
	if output, err := try(d.t, d.dir, d.rolloutCommand(sequence)); err == nil || !strings.Contains(strings.Join(strings.Fields(output), " "), says) {
		d.t.Fatalf("%v\n%s\nwant %q", err, output, says)
	}
}

// wantServing reads the card through whatever runs.
func (d *deployment) wantServing(version string) {
	d.t.Helper()
	c := d.dial()
	eventually(d.t, version+" with a card", func() bool {
		status := must(c.Status(d.t.Context(), gw01.Device))
		return status.Online && status.Version == version && len(status.Readers) > 0 && status.Readers[0].Card != nil
	})
	must(d.open(c, gw01).Finish(d.t.Context(), readGDO))
	d.want("apdugate version", version)
}

func (d *deployment) insertCard() {
	d.awaitVirtualReader()
	d.pull = insert(d.t, 0, d.card)
}

func deploy(t *testing.T) *deployment {
	s := newSite(t)
	s.run("apdugatectl pki client operator; apdugatectl release key release")
	files := httptest.NewServer(http.FileServer(http.Dir(s.dir)))
	t.Cleanup(files.Close)
	d := &deployment{container: newContainer(s, cmp.Or(os.Getenv("DEBIAN_SUITE"), "bookworm")), files: files.URL, card: sim.Record(slowEGK{must(sim.NewEGK())})}
	d.installPackage("1.0.0")
	d.want("systemctl show -p ActiveState -p NRestarts apdugate", "ActiveState=inactive", "NRestarts=0")

	configuration := strings.NewReplacer("pki/", "", "state_dir = \"state\"\ncontrol_socket = \"control.sock\"\n", "", "localhost", "127.0.0.1").Replace(gatewayConfiguration) + quickTrial
	s.write("config.toml", configuration)
	s.write("nowhere.toml", strings.Replace(configuration, "8883", "1", 1))
	s.write("quick.conf", quickUnit)
	d.want(`cd /mnt; install -m 640 -g apdugate pki/gw-01.* pki/*-ca.pem release.pub /etc/apdugate; install -m 644 *.toml /etc/apdugate
		install -D -m 644 quick.conf /etc/systemd/system/apdugate.service.d/quick.conf
		systemctl daemon-reload; systemctl start apdugate`) // with neither broker nor card
	s.startBroker()
	s.startResponder()
	d.insertCard()
	d.wantServing("1.0.0")
	return d
}

// slowEGK takes a second over the instruction EE.
type slowEGK struct{ sim.Card }

func (c slowEGK) Process(ctx context.Context, command []byte) []byte {
	if command[1] == 0xEE {
		time.Sleep(time.Second)
		return []byte{0x90, 0x00}
	}
	return c.Card.Process(ctx, command)
}

// TestUnderSystemd is one gateway's life. DEBIAN_SUITE=trixie runs it on Debian 13.
func TestUnderSystemd(t *testing.T) {
	d := deploy(t)
	checkUnit(d)
	cancelWhileASessionRuns(d)
	updateOverMQTT(d)
	rollBackBadReleases(d)
	refuseBadFiles(d)
	refuseAFullDisk(d)
	refuseADiskThatForgets(d)
	installLocallyAcrossAReboot(d)
	upgradeThePackage(d)
}

func checkUnit(d *deployment) {
	d.want("systemd-analyze verify --recursive-errors=no --man=no /usr/lib/systemd/system/apdugate*; systemd-analyze security --threshold=20 apdugate.service")
	d.want("stat -c user=%U /proc/$(systemctl show --value -p MainPID apdugate); id -Gn apdugate", "user=apdugate", "spi", "i2c", "gpio", "dialout")

	d.want("systemctl reload apdugate; sed -i s/anchors/ankers/ /etc/apdugate/config.toml")
	d.want("systemctl reload apdugate", "!")
	d.want("apdugate reload", "!", `unknown key "trust.ankers"`)
	d.want("sed -i s/ankers/anchors/ /etc/apdugate/config.toml")

	session, done := d.open(d.dial(), gw01), make(chan error, 1)
	d.card.Take()
	go func() {
		_, err := session.Run(d.t.Context(), slices.Repeat(scenario.Scenario7816{scenario.Command{0x80, 0xEE, 0, 0}}, 6)) // longer than the watchdog's limit
		done <- err
	}()
	eventually(d.t, "the scenario", func() bool { return len(d.card.TakeCommands()) > 0 })
	d.want("systemctl stop apdugate; systemctl show -p Result apdugate; systemctl start apdugate", "Result=success")
	must(0, <-done)

	status := d.subscribe("practice", "apdugate/gw-01/status")
	status.await(`"online":true`)
	d.want("kill -STOP $(systemctl show --value -p MainPID apdugate)")
	status.await(`"online":false`)
	d.wantServing("1.0.0")
	d.want("journalctl -u apdugate", "Watchdog timeout")
}

const (
	awaitStaging = "until [ -e /var/lib/apdugate-update/staging ]; do sleep 0.1; done"
	awaitUpdater = "while systemctl is-active --quiet apdugate-update; do sleep 0.1; done"
	showMainPID  = "systemctl show -p MainPID apdugate"
	restartBoth  = "systemctl restart apdugate apdugate-update.path"
)

func cancelWhileASessionRuns(d *deployment) {
	d.sign(10, "1.1.0", d.built("1.1.0"))
	d.write("desired.json", fmt.Sprintf(`{"url": "%s/10", "release": %s}`, d.files, d.run("cat 10/release.json")))
	publish := "mosquitto_pub -r -t apdugate/gw-01/update/desired" + asUser("operator")
	states := d.subscribe("operator", "apdugate/gw-01/update/state")
	hold := func() *client.Session {
		session := d.open(d.dial(), gw01)
		d.run(publish + " -f desired.json")
		states.await(`"installing"`)
		d.want(awaitStaging)
		return session
	}
	wantNothingInstalled := func() {
		states.await(`"idle"`)
		d.want(awaitUpdater+"; apdugate update status", "current 1.0.0", "above 0")
		d.want(`while [ -n "$(ls /var/lib/apdugate-update/inbox)" ]; do sleep 0.1; done`)
		d.wantServing("1.0.0")
	}

	session := hold()
	d.run("apdugatectl fleet cancel gw-01" + operatorFlags)
	must(session.Finish(d.t.Context(), readGDO))
	wantNothingInstalled()

	// An agent that is killed takes nothing back, and finds no retained message when it returns.
	hold()
	d.want("kill -STOP $(systemctl show --value -p MainPID apdugate)")
	d.run(publish + " -n")
	d.want("systemctl kill -s KILL apdugate")
	wantNothingInstalled()
}

func updateOverMQTT(d *deployment) {
	if output, _ := try(d.t, d.dir, strings.ReplaceAll(d.rolloutCommand(10), "operator", "practice")+" --timeout 1s"); !strings.Contains(output, "ACL") {
		d.t.Errorf("a producer's rollout printed:\n%s", output)
	}
	session := d.open(d.dial(), gw01)
	rollout := d.launch(d.rolloutCommand(10))
	rollout.await("1.1.0 installing")
	d.want(awaitStaging + "; sleep 2")
	must(session.Finish(d.t.Context(), readGDO)) // the switch has waited for it
	rollout.await("1.1.0 installed")
	d.wantServing("1.1.0")
	d.want("apdugate update status", "current 1.1.0", "previous 1.0.0")
}

func rollBackBadReleases(d *deployment) {
	d.run(fmt.Sprintf("cp %q real", d.built("1.1.0")))
	for i, c := range []struct{ fault, says string }{
		{"crash", "it exited with status 2"}, {"hang", "it hung before it was ready"}, {"hang-when-ready", "the watchdog ended it"}, {"no-broker", "no connection to the broker"},
	} {
		outside(d.t, fmt.Sprintf("CGO_ENABLED=0 go build -ldflags '-X main.fault=%s' -o %s ./build/e2e/testdata/broken", c.fault, d.path("broken")))
		d.sign(20+i, "1.1.0", "broken")
		d.wantFailedRollout(20+i, c.says)
		d.wantServing("1.1.0")
		d.want("apdugate update status", "rolled-back", c.says)
	}
	d.want("apdugate update install /mnt/23", "!", "not tried again")
	d.run(d.rolloutCommand(10) + "; apdugatectl fleet cancel" + operatorFlags) // it runs that one, which is no failure
}

func refuseBadFiles(d *deployment) {
	before, program := d.want(showMainPID), "30/apdugate_1.2.0_"+hostArchitecture
	d.sign(30, "1.2.0", d.built("1.2.0"))
	d.sign(9, "1.2.0", d.built("1.2.0"))
	d.sign(28, "9.9.9", d.built("1.2.0"))
	outside(d.t, "CGO_ENABLED=0 go build -ldflags '-X main.fault=no-updater' -o "+d.path("broken")+" ./build/e2e/testdata/broken")
	d.sign(29, "1.1.0", "broken")
	d.want("apdugate update install /mnt/28", "!", `is version "1.2.0", and was signed as 9.9.9`)
	d.want("apdugate update install /mnt/29", "!", "updater does not work")
	d.want("chmod g= /etc/apdugate/signer-ca.pem; apdugate update install /mnt/30", "!", "no version would start", "permission denied")
	d.want("chmod g=r /etc/apdugate/signer-ca.pem")
	d.run(fmt.Sprintf("mkdir 31; cp %q/*armhf 31; apdugatectl release sign 31 --sequence 31 --key release.key; cp %s whole", release(d.t, "1.0.0", "arm64 armhf"), program))
	for _, c := range []struct {
		sequence    int
		spoil, says string
	}{
		{30, "printf evil | dd of=" + program + " seek=9999 bs=1 conv=notrunc", "SHA-256 differs"},
		{30, "truncate -s 100000 " + program, "cut short"},
		{9, "cp whole " + program, "is not above 23"},
		{31, "true", "is for [armhf]"},
	} {
		d.run(c.spoil)
		d.wantFailedRollout(c.sequence, c.says)
		d.want(fmt.Sprint("apdugate update install /mnt/", c.sequence), "!", c.says)
	}
	d.want(showMainPID, strings.TrimSpace(before))
}

// withUpdatesOn runs a check with something mounted on the updater's folder. Units see a mount from their start on.
func (d *deployment) withUpdatesOn(mount string, check func()) {
	d.want("cd /var/lib; rm -rf kept; cp -a apdugate-update kept\n" + mount + "\n" + restartBoth)
	d.wantServing("1.1.0")
	before := d.want(showMainPID)
	check()
	d.want(showMainPID, strings.TrimSpace(before))
	d.want("systemctl stop apdugate; " + awaitUpdater + "; umount /var/lib/apdugate-update; " + restartBoth)
	d.wantServing("1.1.0")
}

func refuseAFullDisk(d *deployment) {
	device := loopDevice(d.site, folderOnDisk(d.t), "100M")
	number := d.run("stat --printf '0x%t 0x%T' " + device)
	// There is room for the download, and not for the updater's copy.
	mount := "mknod /dev/small b " + number + `; mount /dev/small apdugate-update; cp -a kept/. apdugate-update
		room=$(df -k --output=avail apdugate-update | tail -1)
		fallocate -l $((room - $(stat -c %s /mnt/whole) * 3 / 2048))KiB apdugate-update/ballast`
	d.withUpdatesOn(mount, func() {
		d.wantFailedRollout(30, "the updater refused: the disk is full")
		d.want("cat /dev/zero >/var/lib/apdugate-update/filler", "!")
		d.wantFailedRollout(30, "the disk is full")
		d.want("apdugate update install /mnt/30", "!", "the disk is full")
	})
}

// The upper layer is out of sight, as after an initramfs.
func refuseADiskThatForgets(d *deployment) {
	const says = "/var/lib/apdugate-update is forgotten at each boot, since it is on an overlay that writes to tmpfs"
	const mount = `mkdir -p rw; mount -t tmpfs rw rw; mkdir rw/upper rw/work
		mount -t overlay -o lowerdir=$PWD/kept,upperdir=$PWD/rw/upper,workdir=$PWD/rw/work overlay apdugate-update
		umount rw`
	d.withUpdatesOn(mount, func() {
		d.wantFailedRollout(30, "refused: an update would not last: "+says)
		d.want("echo [$(ls /var/lib/apdugate-update/inbox)]; apdugate doctor || true", "[]", "warn disk every release", says)
		d.want("apdugate update install /mnt/30", "!", says)
		// The updater judges for itself, in its own namespace.
		d.want(`cd /var/lib/apdugate-update/local; cp /mnt/whole program; cp /mnt/30/release.json .
			while [ -e release.json ]; do sleep 0.1; done; cat /run/apdugate-update/attempt.json`, says)
	})
}

// installLocallyAcrossAReboot has one come while the release waits, and one during its trial.
func installLocallyAcrossAReboot(d *deployment) {
	d.want("sed -i s/2s/6s/ /etc/apdugate/config.toml")
	d.open(d.dial(), gw01)
	technician := launch(d.t, d.dir, "nsenter", "--all", "--target", d.leader, "/bin/sh", "-c", "apdugate update install /mnt/30/release.json")
	technician.await("the updater waits")
	d.want("for process in /proc/[0-9]*; do if grep -qa 'update.instal[l]' $process/cmdline; then kill -HUP ${process#/proc/}; fi; done 2>/dev/null || true")
	if <-technician.exited; technician.cmd.ProcessState.Success() {
		d.t.Fatal("the technician's command was not cut off")
	}
	d.want(awaitStaging + "; mv /etc/reader.conf.d/vpcd /root")
	d.pull()
	d.reboot()
	d.want(awaitStaging + "; sleep 2; mv /root/vpcd /etc/reader.conf.d; systemctl restart pcscd") // the readers are late
	d.insertCard()
	d.want("until apdugate update status | grep -q trial; do sleep 0.1; done")
	d.wantServing("1.2.0")
	d.want("apdugate update status; cat /var/lib/apdugate-update/state.json",
		"1.2.0 trial", `"readers": [ "Virtual PCD", "Virtual PCD" ]`)
	d.pull()
	d.reboot()
	d.insertCard()
	d.want("until apdugate update status | grep -q 'installed$\\|rolled-back'; do sleep 0.2; done; apdugate update status", "1.2.0 installed")
	d.wantServing("1.2.0")
	d.want("SUDO_USER=tech apdugate update rollback; apdugate update status", "1.1.0 is running again", "taken back by tech")
	d.wantServing("1.1.0")
}

func upgradeThePackage(d *deployment) {
	d.want("touch /var/lib/apdugate/mark")
	d.installPackage("1.0.0")
	d.wantServing("1.1.0")
	d.installPackage("1.2.0")
	d.wantServing("1.2.0")
	d.want("ls /var/lib/apdugate; apdugate update status; systemctl is-active apdugate-update.path", "mark", "previous none", "above 30")
	d.want("dpkg --purge apdugate; [ $(systemctl is-active apdugate) != active ]; [ ! -e /var/lib/apdugate-update ]; [ -e /etc/apdugate/gw-01.key ]")
}
