package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

const (
	thenReload  = ", then run: " + reload
	reload      = "sudo apdugate reload"
	thenRestart = ", then run: " + restart
	restart     = "sudo systemctl restart apdugate"
)

// checkConfiguration leaves the defaults in place of a file that cannot be loaded.
func (e *exam) checkConfiguration() (loaded bool) {
	c := e.check("configuration")
	var err error
	if e.config, err = config.Load(e.Path); err != nil {
		e.config = config.Defaults()
		data, readErr := text.ReadFile(e.Path)
		if errors.Is(readErr, fs.ErrNotExist) || readErr == nil && config.IsBlank(data) {
			c.fail("this gateway is not set up: "+e.Path+" holds no settings", "sudo apdugate enrol")
		} else {
			c.fail(err.Error(), cmp.Or(e.fixForFile(readErr), "correct the file"+thenRestart))
		}
		return false
	}
	_, tlsErr := e.config.MQTT.ReadTLS()
	_, passwordErr := e.config.MQTT.ReadPassword()
	_, keysErr := e.config.Update.ReadKeys()
	verifier, trustErr := e.newVerifier()
	if trustErr == nil {
		verifier.Close()
	}
	faults := []error{tlsErr, passwordErr, trustErr, keysErr}
	faults = slices.DeleteFunc(faults, func(err error) bool { return err == nil })
	for _, err := range faults {
		c.fail(err.Error(), cmp.Or(e.fixForFile(err), "put the right file there"+thenRestart))
	}
	if len(faults) == 0 {
		c.pass(e.Path)
	}
	for _, warning := range e.config.CertificateWarnings() {
		c.warn(warning, "the rest is in use; if this one is needed, have it issued again, and else take it out")
	}
	for _, secret := range []string{e.config.MQTT.Key, e.config.MQTT.PasswordFile, e.config.ProxyPasswordFile} {
		if info, err := os.Stat(secret); err == nil && info.Mode()&0o004 != 0 {
			c.warn("every user can read "+secret, "sudo chmod o= "+secret)
		}
	}
	if e.config.Maintenance.Enabled {
		c.warn("maintenance is on: local users can send unsigned commands",
			"when you are done, set enabled = false under [maintenance]"+thenReload)
	}
	return true
}

// fixForFile is empty unless err is about opening a file.
func (e *exam) fixForFile(err error) string {
	failed, ok := errors.AsType[*fs.PathError](err)
	switch {
	case errors.Is(err, certs.ErrProtected):
		return "run that command, let the group apdugate read the new file, name it in the configuration" + thenRestart
	case !ok:
		return ""
	case failed.Path == config.UnnamedPasswordFile:
		return "mqtt.password_file has to name a file that holds the password, and that the agent can read"
	case errors.Is(err, fs.ErrPermission):
		return fmt.Sprintf("run doctor with sudo; if you did: sudo chgrp apdugate %s && sudo chmod g+r %[1]s",
			failed.Path)
	case failed.Path == e.config.MQTT.Cert:
		return "have the certificate request signed, then run: sudo apdugate enrol --cert FILE"
	}
	return "put the file there, or correct its path" + thenRestart
}

func (e *exam) checkAgent(ctx context.Context, loaded bool) {
	c := e.check("agent")
	response, err := control.Ask(ctx, e.config.ControlSocket, control.Request{Op: control.GetStatus}, patience)
	e.agent = response.Status
	e.agentDown = errors.Is(err, control.ErrNotRunning)
	switch {
	case e.agentDown && !loaded:
		c.skip("none listens on " + e.config.ControlSocket)
	case e.agentDown:
		c.fail("it is not running",
			"mend what else fails here"+thenRestart+". If it stays down, see: journalctl -u apdugate -n 20")
	case errors.Is(err, scenario.CodeNotAdmitted):
		c.warn("it runs, but "+scenario.MessageOf(err), "run doctor with sudo")
	case e.agent == nil:
		c.fail(fmt.Sprint(err), restart)
	case loaded && e.agent.Device != e.config.Device:
		cause := fmt.Sprintf("it still runs as %s, and the configuration says %s", e.agent.Device, e.config.Device)
		c.fail(cause, restart)
	default:
		c.pass(fmt.Sprintf("version %s runs as %s", e.agent.Version, e.agent.Device))
		if update := e.agent.Update; update != nil && update.Reason != "" {
			e.check("update").warn(fmt.Sprintf("%s %s: %s", update.Version, update.Phase, update.Reason),
				"tell the operator; the gateway goes on with the version that it has")
		}
	}
}
