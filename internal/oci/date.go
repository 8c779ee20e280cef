package oci

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// AnnotationPreciseCreated tells apart the referrers of one second. The standard
// annotation keeps to whole seconds, since jq's date functions refuse fractions.
const AnnotationPreciseCreated = "io.github.affix-oci.created"

// Date is when a manifest was made. The zero value stands for none.
type Date struct {
	time.Time
	// span is how much later it may have been: a date can tell the day, the second or a fraction.
	span time.Duration
}

// OlderThan reports whether d is known to be the earlier. Of two that overlap, neither is.
func (d Date) OlderThan(other Date) bool { return d.Add(d.span).Before(other.Time) }

// Date returns the creation time in the annotations. It fails if there is one that cannot be read.
func (m *Manifest) Date() (Date, error) { return DateIn(m.Annotations) }

// Created returns the creation time in the annotations, if there is one that can be read.
func (m *Manifest) Created() (created time.Time, dated bool) { return CreatedIn(m.Annotations) }

// CreatedIn returns the creation time among annotations, if there is one that can be read.
func CreatedIn(annotations map[string]string) (created time.Time, dated bool) {
	date, _ := DateIn(annotations)
	return date.Time, !date.IsZero()
}

// DateIn returns the creation time among annotations. It fails if there is one that cannot be read.
func DateIn(annotations map[string]string) (_ Date, err error) {
	for _, key := range []string{ocispec.AnnotationCreated, AnnotationArtifactCreated} {
		if strings.TrimSpace(annotations[key]) == "" {
			continue
		}
		created, ok := ParseTime(annotations[key])
		if !ok {
			err = fmt.Errorf("the date %q cannot be read", annotations[key])
			continue
		}
		// A tool that changes the date does not know of the other annotation.
		if exact, _ := time.Parse(time.RFC3339, annotations[AnnotationPreciseCreated]); !exact.IsZero() && exact.Truncate(time.Second).Equal(created) {
			return Date{Time: exact}, nil
		}
		switch _, notADay := time.Parse(time.DateOnly, strings.TrimSpace(annotations[key])); {
		case notADay == nil:
			return Date{created, 24*time.Hour - 1}, nil
		case created.Nanosecond() == 0:
			return Date{created, time.Second - 1}, nil
		}
		return Date{Time: created}, nil
	}
	return Date{}, err
}

// The spellings of a time, once ParseTime has taken off the zone and the weekday.
var timeLayouts = []string{
	"2006-01-02T15:04:05", "2006-01-02 15:04:05", "2006-01-02T15:04", "2006-01-02 15:04", "2006-01-02T15", "2006-01-02",
	"20060102T150405", "Jan 2 15:04:05 2006", "Jan 2 3:04:05 PM 2006", "2 Jan 2006 15:04:05", "2 Jan 2006 3:04:05 PM", "2 Jan 15:04:05 2006",
}

// zoneHours holds the abbreviations that mean one offset only. CST, IST and BST do not.
var zoneHours = map[string]int{
	"UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "JST": 9, "KST": 9,
	"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}

var (
	epochPattern   = regexp.MustCompile(`^@?(\d{9,10}(?:\.\d+)?)(?: [+-]\d{4})?$`)
	weekdayPattern = regexp.MustCompile(`^(?:MON|TUE|WED|THU|FRI|SAT|SUN),? `)
	// A zone follows the time or ends the text. Go prints a name after the offset.
	zonePattern = regexp.MustCompile(`^(.*(?:T\d\d|T\d{6}|:\d\d)(?:[.,]\d+)?(?: [AP]M)?(?: \d{4})??) ?(?:([+-])(\d\d):?(\d\d)?(?: [A-Z+\d-]{3,5})??|([A-Z]{1,4}))( \d{4})?$`)
)

// ParseTime reads RFC 3339, and the spellings that date, git, Python and Go
// print. A time without a zone is taken for UTC.
func ParseTime(text string) (time.Time, bool) {
	if t, err := time.Parse(time.RFC3339, text); err == nil {
		return t, true
	}
	text = weekdayPattern.ReplaceAllString(strings.ToUpper(strings.Join(strings.Fields(text), " ")), "")
	if match := epochPattern.FindStringSubmatch(text); match != nil {
		since, err := time.ParseDuration(match[1] + "s")
		return time.Unix(0, 0).Add(since).UTC(), err == nil
	}
	text, offset, ok := cutZone(text)
	for _, layout := range timeLayouts {
		if t, err := time.ParseInLocation(layout, text, time.FixedZone("", offset)); ok && err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

// cutZone returns the text without its zone, and the offset in seconds.
func cutZone(text string) (rest string, offset int, ok bool) {
	match := zonePattern.FindStringSubmatch(text)
	if match == nil || match[5] == "AM" || match[5] == "PM" {
		return text, 0, true
	}
	rest = match[1] + match[6]
	if match[5] != "" {
		hours, known := zoneHours[match[5]]
		return rest, hours * 3600, known
	}
	hours, _ := strconv.Atoi(match[3]) // the pattern admits only digits
	minutes, _ := strconv.Atoi(match[4])
	offset = hours*3600 + minutes*60
	if match[2] == "-" {
		offset = -offset
	}
	return rest, offset, hours < 24 && minutes < 60
}
