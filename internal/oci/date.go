package oci

import (
	"fmt"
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
	// precise is false if only the second is known.
	precise bool
}

// OlderThan reports whether d is known to be the earlier. Of two dates within one
// second, neither is unless both tell the fraction.
func (d Date) OlderThan(other Date) bool {
	if d.precise && other.precise {
		return d.Before(other.Time)
	}
	return d.Truncate(time.Second).Before(other.Truncate(time.Second))
}

// Date returns the creation time in the annotations. It fails if there is one that cannot be read.
func (m *Manifest) Date() (Date, error) { return dateIn(m.Annotations) }

// Created returns the creation time in the annotations, if there is one that can be read.
func (m *Manifest) Created() (created time.Time, dated bool) { return CreatedIn(m.Annotations) }

// CreatedIn returns the creation time among annotations, if there is one that can be read.
func CreatedIn(annotations map[string]string) (created time.Time, dated bool) {
	date, _ := dateIn(annotations)
	return date.Time, !date.IsZero()
}

func dateIn(annotations map[string]string) (_ Date, err error) {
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
			return Date{exact, true}, nil
		}
		return Date{created, created.Nanosecond() != 0}, nil
	}
	return Date{}, err
}

// ParseTime reads RFC 3339.
func ParseTime(text string) (time.Time, bool) {
	t, err := time.Parse(time.RFC3339, text)
	return t, err == nil
}
