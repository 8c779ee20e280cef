package option

import (
	"testing"
	"time"
)

func TestSizesAndSpans(t *testing.T) {
	for text, want := range map[string]Size{"512": 512, "8MiB": 8 << 20, "8m": 8 << 20, "1.5 GB": 1.5e9, "0": 0, "-1": 0, "8 MiBs": 0} {
		var got Size
		if err := got.Set(text); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q: %d, %v", text, got, err)
		}
	}
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{"30d": 30 * day, "2w": 14 * day, "1d12h": 36 * time.Hour, "90s": 90 * time.Second, "30": 0, "-1d": 0, "0s": 0, "1mo": 0} {
		var got Span
		if err := got.Set(text); time.Duration(got) != want || (err == nil) != (want > 0) {
			t.Errorf("%q: %s, %v", text, &got, err)
		}
	}
}

func FuzzFlagValues(f *testing.F) {
	f.Add("999999999999999999999d")
	f.Fuzz(func(t *testing.T, text string) {
		var size Size
		var span Span
		if size.Set(text) == nil && size <= 0 || span.Set(text) == nil && span <= 0 {
			t.Fatal(size, span)
		}
	})
}
