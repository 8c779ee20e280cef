package display

import (
	"fmt"
	"math"
	"strconv"
	"time"
)

// Size formats bytes in binary units.
func Size(bytes int64) string { return sizeIn(bytes, "B", "KiB", "MiB", "GiB", "TiB") }

// ArchiveSize is Size with the unit names that oras prints for a backup.
func ArchiveSize(bytes int64) string { return sizeIn(bytes, "B", "KB", "MB", "GB", "TB") }

func sizeIn(bytes int64, units ...string) string {
	value := float64(bytes)
	for ; value >= 1024 && len(units) > 1; units = units[1:] {
		value /= 1024
	}
	if value < 100 {
		value = math.Round(value*10) / 10
	} else {
		value = math.Round(value)
	}
	return strconv.FormatFloat(value, 'f', -1, 64) + " " + units[0]
}

// Duration formats d with no more digits than a person reads.
func Duration(d time.Duration) string {
	switch {
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	case d < time.Hour:
		return d.Round(time.Second).String()
	}
	return fmt.Sprintf("%dh%dm", int(d.Hours()), int(d.Minutes())%60)
}

func age(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d < -time.Minute:
		return "in the future"
	case d < time.Minute:
		return "just now"
	case d < time.Hour:
		return fmt.Sprintf("%dm ago", d/time.Minute)
	case d < 2*day:
		return fmt.Sprintf("%dh ago", d/time.Hour)
	case d < 730*day:
		return fmt.Sprintf("%dd ago", d/day)
	}
	return fmt.Sprintf("%dy ago", d/(365*day))
}

// Plural returns a count with its noun.
func Plural(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", count, noun)
}
