package readahead

import (
	"time"

	"github.com/affix-oci/affix/internal/budget"
)

const (
	maxWidth = budget.AheadMemory / pieceSize
	// sampleTime is how long reading is watched for one decision.
	sampleTime = 80 * time.Millisecond
	// fastEnough is the rate, in bytes a second, from which more streams only cost CPU time.
	fastEnough = 300 << 20
	// leastGain is how much faster than one stream the ranges must be, over gainSample
	// bytes. If they are not, one stream takes over for the next streamAlone bytes.
	leastGain   = 1.25
	gainSample  = 16 << 20
	streamAlone = 512 << 20
)

// pace decides how many ranges are fetched ahead. It compares the time that the
// consumer waits for the source with the time that it spends on the bytes.
type pace struct {
	// width is the number of ranges to fetch ahead. Zero means one plain stream.
	width int
	// firstWidth is the width to try when one stream turns out to be too slow.
	firstWidth int
	// skip is the number of bytes to let pass before the next sample starts.
	skip int64
	// streamRate is what one stream delivered, in bytes a second.
	streamRate float64

	waited, worked time.Duration
	bytes          int64
}

// record notes one read of n bytes, and the consumer's work since the read before it.
func (p *pace) record(n int, waited, worked time.Duration) {
	if p.skip > 0 {
		p.skip -= int64(n)
		return
	}
	p.waited += waited
	p.worked += worked
	p.bytes += int64(n)
	elapsed := p.waited + p.worked
	if elapsed < sampleTime {
		return
	}
	rate := float64(p.bytes) / elapsed.Seconds()
	if p.width == 0 {
		p.streamRate = rate
	}
	switch {
	case p.waited > 2*p.worked && rate < fastEnough:
		p.width = min(maxWidth, max(p.firstWidth, 2*p.width))
		// The new ranges help only once the consumer has reached them.
		p.skip = int64(p.width) * pieceSize
	case p.width > 0 && rate < leastGain*p.streamRate:
		// A target as slow as the source never made a write wait, so only this trial could show it.
		if p.bytes < gainSample {
			return // it may only have paused
		}
		p.width, p.skip = 0, streamAlone
	}
	p.waited, p.worked, p.bytes = 0, 0, 0
}
