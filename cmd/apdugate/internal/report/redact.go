package report

import (
	"bytes"
	"regexp"
	"slices"

	"apdugate/agent/config"
)

const removed = "REMOVED"

var (
	urlLogin   = regexp.MustCompile(`(://)[^\s/]*@`)
	urlQuery   = regexp.MustCompile(`(://[^\s?]*\?)\S*[^\s"',]`)
	privateKey = regexp.MustCompile(`(?s)-----BEGIN [A-Z ]*PRIVATE KEY.*?(-----END [A-Z ]*PRIVATE KEY-----|$)`)
)

// secretsOf lists the secrets that can stand in a setting, and so in an error about it.
func secretsOf(cfg *config.Config) []string {
	const leastLength = 6 // a shorter one would blot out other text, and so give itself away
	password, _ := cfg.MQTT.ReadPassword()
	proxyPassword, _ := cfg.ReadProxyPassword()
	secrets := []string{password, proxyPassword, cfg.MQTT.ClientID}
	return slices.DeleteFunc(secrets, func(secret string) bool {
		return len(secret) < leastLength || secret == cfg.Device
	})
}

func redact(content []byte, secrets []string) []byte {
	for _, secret := range secrets {
		content = bytes.ReplaceAll(content, []byte(secret), []byte(removed))
	}
	content = privateKey.ReplaceAll(content, []byte(removed))
	content = urlLogin.ReplaceAll(content, []byte("${1}"+removed+"@"))
	return urlQuery.ReplaceAll(content, []byte("${1}"+removed))
}
