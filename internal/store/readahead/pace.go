package readahead

import "time"

const (
	maxWidth = budgetSize / pieceSize
	// sampleTime is how long reading is watched for one decision.
	sampleTime = 80 * time.Millisecond
	// fastEnough is the rate, in bytes a second, from which more streams only cost CPU time.
	fastEnough = 300 << 20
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
	if p.waited > 2*p.worked && float64(p.bytes) < fastEnough*elapsed.Seconds() {
		p.width = min(maxWidth, max(p.firstWidth, 2*p.width))
		// The new ranges help only once the consumer has reached them.
		p.skip = int64(p.width) * pieceSize
	}
	p.waited, p.worked, p.bytes = 0, 0, 0
}
