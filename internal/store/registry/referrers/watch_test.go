package referrers

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// madeAgo lists one referrer for each age.
func madeAgo(ages ...time.Duration) (entries []oci.Descriptor) {
	for i, age := range ages {
		entry := oci.Describe(ocispec.MediaTypeImageManifest, fmt.Append(nil, i))
		entry.Annotations = map[string]string{ocispec.AnnotationCreated: time.Now().Add(-age).Format(time.RFC3339)}
		entries = append(entries, entry)
	}
	return entries
}

func TestOnlyRivalsMakeAWatchWait(t *testing.T) {
	const s = time.Second
	// The command has run for two seconds, and the first referrer is its own.
	for name, c := range map[string]struct {
		ages    []time.Duration
		minWait time.Duration
		gap     bool
		want    time.Duration
	}{
		"alone":             {ages: []time.Duration{2 * s}},
		"old referrers":     {ages: []time.Duration{2 * s, time.Hour, time.Hour}},
		"dated far ahead":   {ages: []time.Duration{2 * s, -time.Hour}},
		"one after another": {ages: []time.Duration{2 * s, 4 * s, 6 * s, 8 * s}},
		"one at once":       {ages: []time.Duration{2 * s, 2 * s}, want: ShortestWait},
		"last of a burst":   {ages: []time.Duration{2 * s, 3 * s, 4 * s, 4 * s}, want: ShortestWait},
		"after a loss":      {ages: []time.Duration{2 * s}, gap: true, want: ShortestWait},
		"told to wait":      {ages: []time.Duration{2 * s}, minWait: 5 * s, want: 5 * s},
	} {
		synctest.Test(t, func(t *testing.T) {
			entries := madeAgo(c.ages...)
			w := newAPIWatch(time.Now().Add(-2*s), c.minWait, []*oci.Manifest{{Descriptor: entries[0]}})
			if c.gap {
				w.sawGap()
			}
			if got := w.sawAll(entries, time.Now()); got != c.want {
				t.Errorf("%s: waits %s, want %s", name, got, c.want)
			}
		})
	}
}

func TestAWatchEndsOnceTheListRestsOrHasLongBeenComplete(t *testing.T) {
	for changes, want := range map[int]time.Duration{0: time.Second, 2: 3 * time.Second, 100: maxSettleWaits * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			w := newAPIWatch(start, time.Second, nil)
			for look := 0; ; look++ {
				pause := w.sawAll(madeAgo(make([]time.Duration, 1+min(look, changes))...), time.Now())
				if pause == 0 {
					break
				}
				time.Sleep(pause)
			}
			if got := time.Since(start); got != want {
				t.Errorf("%d changes: watched for %s, want %s", changes, got, want)
			}
		})
	}
}
