// Package firmware updates a gateway's program, and takes a bad update back.
//
// An operator signs a [Manifest] with Ed25519. The agent, which has no rights,
// downloads the program that it names into an [Inbox]. The [Updater] runs as root
// from the last good version, checks it all again, and copies it into the free
// one of two slots.
//
// One file, the [State], says which slot runs. Renaming a new one into place is
// the only switch there is, so a power cut finds either side of it. The packaged
// program reads that file at each start and hands over to the slot, and is itself
// the last resort. A new version stays on trial until it has proved healthy.
//
// Nothing here reads the wall clock, since a Pi has none at boot.
package firmware

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"runtime"
	"slices"
	"time"
)

const (
	// Product is what a manifest has to be for.
	Product = "apdugate"
	// ReleaseFile is the name of a signed manifest, beside its programs.
	ReleaseFile = "release.json"
	// MaxReleaseSize bounds a signed manifest.
	MaxReleaseSize = 64 << 10
	// MaxProgramSize bounds a download.
	MaxProgramSize = 128 << 20

	releaseFormat = 1
	// signingContext keeps these signatures from meaning anything elsewhere.
	signingContext = "apdugate release manifest 1\x00"
)

// Architecture is Debian's name for one.
type Architecture string

// The architectures that are built. ARMHF runs on ARMv6 and later.
const (
	AMD64 Architecture = "amd64"
	ARM64 Architecture = "arm64"
	ARMHF Architecture = "armhf"
)

// OwnArchitecture returns that of the running program.
func OwnArchitecture() Architecture {
	if runtime.GOARCH == "arm" {
		return ARMHF
	}
	return Architecture(runtime.GOARCH)
}

// Manifest describes a release.
type Manifest struct {
	Product string `json:"product"`
	// Version is what the program says of itself.
	Version string `json:"version"`
	// Sequence alone orders releases. A gateway takes only a higher one than it has ever had.
	Sequence uint64 `json:"sequence"`
	// Signed is compared only with the date of a gateway's package.
	Signed   time.Time `json:"signed"`
	Programs []Program `json:"programs"`
}

// Program is a release's file for one architecture.
type Program struct {
	Architecture Architecture `json:"architecture"`
	Size         int64        `json:"size"`
	SHA256       string       `json:"sha256"`
}

var (
	versionPattern      = regexp.MustCompile(`^[0-9][0-9A-Za-z.+~-]{0,63}$`)
	architecturePattern = regexp.MustCompile(`^[a-z0-9]{1,16}$`)
	hashPattern         = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

func (m Manifest) validate() error {
	switch {
	case m.Product != Product:
		return fmt.Errorf("the release is for the product %.40q", m.Product)
	case !versionPattern.MatchString(m.Version):
		return fmt.Errorf("%.70q is not a version such as 1.2.3", m.Version)
	case m.Sequence == 0 || m.Sequence >= 1<<53: // which every reader of JSON can hold
		return fmt.Errorf("the sequence number %d is outside 1 to 2^53-1", m.Sequence)
	case len(m.Programs) == 0:
		return errors.New("the release holds no program")
	}
	for _, p := range m.Programs {
		hasSize := p.Size > 0 && p.Size <= MaxProgramSize
		if !architecturePattern.MatchString(string(p.Architecture)) || !hashPattern.MatchString(p.SHA256) || !hasSize {
			return fmt.Errorf("the program for %.20q needs a SHA-256 and a size of up to %d MiB",
				p.Architecture, MaxProgramSize>>20)
		}
	}
	return nil
}

// Program picks an architecture's file.
func (m Manifest) Program(architecture Architecture) (Program, error) {
	var others []Architecture
	for _, p := range m.Programs {
		if p.Architecture == architecture {
			return p, nil
		}
		others = append(others, p.Architecture)
	}
	return Program{}, fmt.Errorf("release %s is for %s, and this gateway is %s", m.Version, others, architecture)
}

// FileName is what a program is called, in a release's folder and under its URL.
func (m Manifest) FileName(p Program) string {
	return fmt.Sprintf("%s_%s_%s", Product, m.Version, p.Architecture)
}

// Copy passes a program on, and fails unless it is this very one.
func (p Program) Copy(to io.Writer, from io.Reader) error {
	hash := sha256.New()
	n, err := io.Copy(io.MultiWriter(to, hash), io.LimitReader(from, p.Size+1))
	switch {
	case err != nil:
		return err
	case n < p.Size:
		return fmt.Errorf("the program is cut short: it has %d of %d bytes", n, p.Size)
	case hex.EncodeToString(hash.Sum(nil)) != p.SHA256:
		return errors.New("the program is not the one that was signed: its SHA-256 differs")
	}
	return nil
}

// Release is a signed manifest. It is a stored format: see docs/development.md.
type Release struct {
	Format int `json:"format"`
	// Manifest is JSON, kept as the bytes that were signed.
	Manifest   []byte   `json:"manifest"`
	Signatures [][]byte `json:"signatures"`
}

// Sign signs with every key, so that gateways can move from one to the next.
func Sign(m Manifest, keys ...ed25519.PrivateKey) (Release, error) {
	if err := m.validate(); err != nil {
		return Release{}, err
	}
	encoded, err := json.Marshal(m)
	r := Release{Format: releaseFormat, Manifest: encoded}
	for _, key := range keys {
		r.Signatures = append(r.Signatures, ed25519.Sign(key, r.signedBytes()))
	}
	return r, err
}

func (r Release) signedBytes() []byte { return slices.Concat([]byte(signingContext), r.Manifest) }

// ParseRelease reads a release, and checks nothing but its form.
func ParseRelease(data []byte) (Release, error) {
	var r Release
	switch {
	case len(data) > MaxReleaseSize:
		return r, fmt.Errorf("a %s has at most %d KiB", ReleaseFile, MaxReleaseSize>>10)
	case json.Unmarshal(data, &r) != nil || r.Format == 0:
		return r, fmt.Errorf("this is not a %s, or it is cut short", ReleaseFile)
	}
	return r, nil
}

// Encode returns the release as the content of a file.
func (r Release) Encode() []byte { return encode(r) }

// Unverified returns what the manifest claims.
func (r Release) Unverified() (Manifest, error) {
	var m Manifest
	if r.Format != releaseFormat {
		return m, fmt.Errorf("the release has format %d, and this program knows %d", r.Format, releaseFormat)
	}
	if json.Unmarshal(r.Manifest, &m) != nil {
		return Manifest{}, errors.New("the release's manifest is damaged")
	}
	if err := m.validate(); err != nil {
		return Manifest{}, err
	}
	return m, nil
}

// Verify returns the manifest if one of the keys signed it.
func (r Release) Verify(keys []ed25519.PublicKey) (Manifest, error) {
	const maxSignatures = 16
	if len(keys) == 0 {
		return Manifest{}, errors.New("updates are off: update.keys names no release key")
	}
	for _, signature := range r.Signatures[:min(len(r.Signatures), maxSignatures)] {
		hasSigned := func(key ed25519.PublicKey) bool { return ed25519.Verify(key, r.signedBytes(), signature) }
		if slices.ContainsFunc(keys, hasSigned) {
			return r.Unverified()
		}
	}
	return Manifest{}, errors.New("the release was changed, or signed by no trusted key")
}

func encode[T Release | State | Attempt | Rollback | baseline](value T) []byte {
	data, _ := json.MarshalIndent(value, "", "  ") // these types hold nothing that JSON lacks
	return append(data, '\n')
}
