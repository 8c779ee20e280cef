package referrers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/affix-oci/affix/internal/notice"
)

// shortestStall is the smallest gap that counts as a stall. A busy machine causes shorter ones all the time.
const shortestStall = 500 * time.Millisecond

// fastestTime is the shortest duration seen for one kind of request. Unlike a mean, a stall does not raise it.
type fastestTime struct{ least atomic.Int64 }

func (p *fastestTime) record(took time.Duration) {
	for {
		least := p.least.Load()
		if least != 0 && least <= int64(took) || p.least.CompareAndSwap(least, int64(took)) {
			return
		}
	}
}

func (p *fastestTime) get() time.Duration { return time.Duration(p.least.Load()) }

// isStall reports whether a gap between our read and our write was longer than other writers would have waited.
func (w *Writer) isStall(gap time.Duration) bool {
	read := w.reads.get()
	return gap > max(shortestStall, w.minWait, 2*(read+max(read, w.usualPut)))
}

func (l *Lists) warnOfStall(ctx context.Context, gap time.Duration) {
	l.stallWarning.Do(func() {
		notice.Warnf(ctx, "%.1f s passed between reading and writing the referrers tag, so what other jobs attached meanwhile "+
			"may no longer be listed; --tag-referrers prevents that", gap.Seconds())
	})
}
