package broker

import (
	"crypto/sha256"
	"encoding/hex"
	"os"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// clientID stays the same across restarts, so that a new connection replaces a
// dead one before that one's will can call us offline. It cannot be guessed,
// because whoever connects under it throws us off the broker.
func clientID(device api.Device, bootID string) string {
	secret, err := os.ReadFile("/etc/machine-id")
	if err != nil || len(secret) < 32 {
		secret = []byte(bootID)
	}
	sum := sha256.Sum256(append(secret, "apdugate client id "+device...))
	return link.ClientID(string(device), hex.EncodeToString(sum[:8]))
}
