package oci

import (
	"testing"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

func TestSpellingsOfATime(t *testing.T) {
	for want, spellings := range map[string][]string{
		"2021-03-04T15:06:07Z": {
			"2021-03-04T15:06:07Z", "2021-03-04t15:06:07z", "2021-03-04 15:06:07+00:00", "2021-03-04T16:06:07+0100", "2021-03-04T10:06:07-05",
			"2021-03-04 15:06:07", "2021-03-04T15:06:07", " 2021-03-04 15:06:07Z\n", "20210304T150607Z", "2021-03-04 20:36:07 +0530",
			"2021-03-04 16:06:07 +0100 CET", "2021-03-04 15:06:07 UTC", "Thu Mar  4 15:06:07 UTC 2021", "Thu Mar  4 04:06:07 PM CET 2021",
			"Thu 04 Mar 2021 03:06:07 PM UTC", "Thu  4 Mar 15:06:07 GMT 2021", "Thu Mar  4 12:06:07 -03 2021", "Thu, 04 Mar 2021 07:06:07 -0800",
			"Thu, 4 Mar 2021 15:06:07 GMT", "Thu Mar 4 16:06:07 2021 +0100", "Thu Mar  4 15:06:07 2021", "1614870367", "1614870367 +0100",
		},
		"2021-03-04T15:06:07.25Z": {"2021-03-04 15:06:07.250000", "2021-03-04T15:06:07,250000000+00:00", "2021-03-04 16:06:07.25+01:00", "1614870367.25"},
		"2021-03-04T15:06:00Z":    {"2021-03-04T16:06+01:00", "2021-03-04 15:06"},
		"2021-03-04T15:00:00Z":    {"2021-03-04T16+01:00"},
		"2021-03-04T00:00:00Z":    {"2021-03-04"},
		"":                        {"yesterday", "03/04/2021", "2021", "20210304150607", "Thu Mar  4 15:06:07 CST 2021", "2021-13-04", "2021-03-04 15:06:07 +9900"},
	} {
		for _, text := range spellings {
			got := ""
			if parsed, ok := ParseTime(text); ok {
				got = parsed.UTC().Format(time.RFC3339Nano)
			}
			if got != want {
				t.Errorf("%q is read as %q, want %q", text, got, want)
			}
		}
	}
}

func TestAFractionCountsOnlyWithinItsSecond(t *testing.T) {
	date := func(created, precise string) Date {
		d, _ := DateIn(map[string]string{ocispec.AnnotationCreated: created, AnnotationPreciseCreated: precise})
		return d
	}
	const second = "2021-03-04T15:06:07Z"
	early, late, whole := date(second, "2021-03-04T15:06:07.1Z"), date(second, "2021-03-04T15:06:07.2Z"), date(second, "")
	if !early.OlderThan(late) || late.OlderThan(early) || whole.OlderThan(late) || early.OlderThan(whole) {
		t.Error("the order within a second is wrong")
	}
	if day := date("2021-03-04", ""); day.OlderThan(late) || late.OlderThan(day) || !day.OlderThan(date("2021-03-05", "")) {
		t.Error("a day is ordered against a time within it")
	}
	if redated := date("2020-01-01T00:00:00Z", "2021-03-04T15:06:07.3Z"); !redated.OlderThan(early) {
		t.Error("the fraction outranks the date")
	}
}
