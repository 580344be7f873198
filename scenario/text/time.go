package text

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

var (
	// Each says in itself which number is the day. With dots it is the first, as everywhere that dots are used.
	dateLayouts = []string{
		"2006-1-2", "2006/1/2", "20060102", "2.1.2006", "2 Jan 2006", "2 January 2006", "Jan 2 2006", "January 2 2006",
		"Mon 2 Jan 2006", "Mon 2006-1-2",
	}
	clockLayouts = []string{
		"", " 15:04", " 15:04:05", "T15:04", "T15:04:05", "T150405", "150405", " 3:04 PM", " 3:04:05 PM",
	}
	// Those of openssl and of date, whose zone stands apart from the time.
	toolLayouts   = []string{"Jan 2 15:04:05 2006", "Mon Jan 2 15:04:05 2006", "Mon Jan 2 3:04:05 PM 2006"}
	offsetLayouts = []string{"", "Z07:00", " Z07:00", "Z0700", " Z0700", "Z07", " Z07"}

	// time.Parse takes a name that it does not know for UTC, so names are read here.
	zoneName    = regexp.MustCompile(` (UTC|GMT|CES?T|MES?Z)( |$)`)
	zoneOffsets = map[string]string{"UTC": "Z", "GMT": "Z", "CET": "+01", "MEZ": "+01", "CEST": "+02", "MESZ": "+02"}

	// date puts an offset before the year where the zone has no name.
	offsetBeforeYear = regexp.MustCompile(`( [+-]\d{2,4})( \d{4})$`)
	opensslLabel     = regexp.MustCompile(`^(NOT ?(BEFORE|AFTER)|(THIS|LAST|NEXT) ?UPDATE) ?[=:] ?`)

	yearLast = regexp.MustCompile(`^\d\d?[/-]\d\d?[/-]\d{2,4}\b`)
)

// ParseTime reads a date, with or without a time and a zone. Without a zone it is UTC.
func ParseTime(written string) (time.Time, error) {
	plain := strings.Join(strings.Fields(strings.ReplaceAll(strings.ToUpper(Plain(written)), ", ", " ")), " ")
	plain = offsetBeforeYear.ReplaceAllString(opensslLabel.ReplaceAllString(plain, ""), "$2$1")
	if zone := zoneName.FindStringSubmatch(plain); zone != nil {
		plain = strings.Replace(plain, zone[0], zone[2], 1) + " " + zoneOffsets[zone[1]]
	}
	layouts := append([]string{}, toolLayouts...)
	for _, date := range dateLayouts {
		for _, clock := range clockLayouts {
			layouts = append(layouts, date+clock)
		}
	}
	for _, layout := range layouts {
		for _, offset := range offsetLayouts {
			if offset == "Z07" && !strings.Contains(layout, "04") {
				continue // "2025-11-17-09" has no zone
			}
			if parsed, err := time.Parse(layout+offset, plain); err == nil {
				return parsed, nil
			}
		}
	}
	cause := ""
	if yearLast.MatchString(plain) {
		cause = ": day and month could be either way round"
	}
	return time.Time{}, fmt.Errorf("%.64q is not a time such as 2025-11-17 or 2025-11-17T09:00:00Z%s", written, cause)
}
