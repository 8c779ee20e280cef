package referrers

import "time"

// BusyWaits is for how many waits a list that never rests has to be complete.
const BusyWaits = 6

// Calm tracks for how long a list of referrers has been complete. The zero value
// stands for a list that is not.
type Calm struct {
	completeSince  time.Time
	unchangedSince time.Time
}

// SawComplete notes that the list is complete now.
func (c *Calm) SawComplete(changed bool) {
	now := time.Now()
	if !c.IsComplete() {
		c.completeSince, c.unchangedSince = now, now
	} else if changed {
		c.unchangedSince = now
	}
}

// IsComplete reports whether the list was complete when last seen.
func (c *Calm) IsComplete() bool { return !c.completeSince.IsZero() }

// RestsAt is when a complete list will have been unchanged for wait.
func (c *Calm) RestsAt(wait time.Duration) time.Time { return c.unchangedSince.Add(wait) }

// Settled reports whether a complete list, asked for at that time, can be trusted.
func (c *Calm) Settled(asked time.Time, wait time.Duration) bool {
	return asked.Sub(c.unchangedSince) >= wait || asked.Sub(c.completeSince) >= BusyWaits*wait
}
