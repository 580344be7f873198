package config

import (
	"crypto/ed25519"
	"crypto/x509"
	"fmt"
	"time"

	"apdugate/firmware"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// Update says whose releases to install, and how to judge them.
type Update struct {
	Keys          []string `toml:"keys"`
	IdleWait      Duration `toml:"idle_wait"`
	StableFor     Duration `toml:"stable_for"`
	HealthyWithin Duration `toml:"healthy_within"`
}

func defaultUpdate() Update {
	t := firmware.DefaultTiming
	return Update{
		IdleWait:      Duration{t.IdleWait},
		StableFor:     Duration{t.StableFor},
		HealthyWithin: Duration{t.HealthyWithin},
	}
}

func (u Update) check() error {
	if err := u.IdleWait.within("update.idle_wait", time.Second, 24*time.Hour); err != nil {
		return err
	}
	if err := u.StableFor.within("update.stable_for", time.Second, 24*time.Hour); err != nil {
		return err
	}
	return u.HealthyWithin.within("update.healthy_within", time.Second, 24*time.Hour)
}

// Timing returns the three durations.
func (u Update) Timing() firmware.Timing {
	return firmware.Timing{
		IdleWait:      u.IdleWait.Duration,
		StableFor:     u.StableFor.Duration,
		HealthyWithin: u.HealthyWithin.Duration,
	}
}

// ReadKeys opens the key files. No scenario can be signed with Ed25519, so no key can serve both ends.
func (u Update) ReadKeys() (keys []ed25519.PublicKey, err error) {
	for _, path := range u.Keys {
		data, err := text.ReadFile(path)
		if err != nil {
			return nil, under("update.keys", err)
		}
		blocks, err := certs.Blocks(data)
		if err != nil {
			return nil, under("update.keys: "+path, err)
		}
		for _, block := range blocks {
			parsed, _ := x509.ParsePKIXPublicKey(block.Bytes)
			key, ok := parsed.(ed25519.PublicKey)
			if !ok {
				return nil, fmt.Errorf(
					`update.keys: %s is not an Ed25519 public key, as "apdugatectl release key" makes`, path)
			}
			keys = append(keys, key)
		}
	}
	return keys, nil
}
