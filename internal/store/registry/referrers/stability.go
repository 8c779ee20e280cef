package referrers

import "time"

// maxSettleWaits is how many waits a list has to stay complete if other writers keep changing it.
const maxSettleWaits = 6

// stability tracks how long a list of referrers has been complete, and how long unchanged. The zero
// value stands for an incomplete list.
type stability struct {
	completeSince  time.Time
	unchangedSince time.Time
}

// sawComplete notes that the list is complete now.
func (c *stability) sawComplete(changed bool) {
	now := time.Now()
	if !c.isComplete() {
		c.completeSince, c.unchangedSince = now, now
	} else if changed {
		c.unchangedSince = now
	}
}

// isComplete reports whether the list was complete when last seen.
func (c *stability) isComplete() bool { return !c.completeSince.IsZero() }

// stableAt is when a complete list will have been unchanged for wait.
func (c *stability) stableAt(wait time.Duration) time.Time { return c.unchangedSince.Add(wait) }

// settled reports whether a complete list, asked for at that time, can be trusted.
func (c *stability) settled(asked time.Time, wait time.Duration) bool {
	return asked.Sub(c.unchangedSince) >= wait || asked.Sub(c.completeSince) >= maxSettleWaits*wait
}
