package cli

import (
	"fmt"
	"strings"
	"time"

	"apdugate/agent/api"
)

// Span rounds a duration to what a person cares about.
func Span(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%d days", d/(24*time.Hour))
	case d >= time.Hour:
		return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
	case d >= 2*time.Minute:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d >= time.Second:
		return fmt.Sprintf("%.1f s", d.Seconds())
	}
	return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
}

// DescribeExpiry says when a certificate ends, in a colour other than [Plain] if that is near or past.
func DescribeExpiry(cert api.Certificate) (string, Colour) {
	date := cert.NotAfter.Format(time.DateOnly)
	switch left := time.Until(cert.NotAfter); {
	case left < 0:
		return fmt.Sprintf("%s expired on %s", cert.Use, date), Red
	case left < api.ExpiryNotice:
		return fmt.Sprintf("%s expires in %s, on %s", cert.Use, Span(left), date), Yellow
	}
	return fmt.Sprintf("%s is valid until %s", cert.Use, date), Plain
}

// DescribeUpdate puts an update's state into words.
func DescribeUpdate(s api.UpdateState) string {
	words := strings.TrimSpace(s.Version + " " + string(s.Phase))
	switch {
	case s.Phase == api.UpdateIdle:
		return "none"
	case s.Phase == api.UpdateDownloading:
		return fmt.Sprintf("%s, %d%%", words, s.Progress)
	case s.Reason != "":
		return words + ": " + s.Reason
	}
	return words
}
