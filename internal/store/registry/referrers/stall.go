package referrers

import (
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
)

// shortestStall keeps the hiccups of a busy machine from passing for stalls.
const shortestStall = 500 * time.Millisecond

// fastestTime is the least time that requests of one kind have taken, which a stall does not raise.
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

// isStall reports whether a read and a write this far apart outlast the wait of a rival on the same link.
func (w *Writer) isStall(gap time.Duration) bool {
	read := w.reads.get()
	return gap > max(shortestStall, w.minWait, 2*(read+max(read, w.usualPut)))
}

func (l *Lists) warnOfStall(gap time.Duration) {
	l.stallWarning.Do(func() {
		logrus.Warnf("%.1f s passed between reading and writing the referrers tag, so what other jobs attached meanwhile "+
			"may no longer be listed; --tag-referrers prevents that", gap.Seconds())
	})
}
