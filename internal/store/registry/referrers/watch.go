package referrers

import (
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// recentAge is how long before this command a referrer may be dated, and still suggest a concurrent writer.
const recentAge = 10 * time.Second

// apiWatch decides when a complete list from the API can be trusted. A registry that updates its list
// without a lock can drop an entry that it has already shown, by finishing another writer's PUT late.
// Waiting for that is only worthwhile if there are other writers.
type apiWatch struct {
	started      time.Time // when this command began
	minWait      time.Duration
	ours         map[digest.Digest]bool
	otherWriters bool

	slowest   time.Duration
	last      map[digest.Digest]bool
	stability stability
}

func newAPIWatch(started time.Time, minWait time.Duration, ours []*oci.Manifest) *apiWatch {
	w := &apiWatch{started: started, minWait: minWait, ours: map[digest.Digest]bool{}, otherWriters: minWait > 0}
	for _, m := range ours {
		w.ours[m.Digest] = true
	}
	return w
}

// sawGap notes a list that lacks something of ours.
func (w *apiWatch) sawGap() {
	// Several referrers of ours can push each other out. If a single one is missing, there is another writer.
	w.otherWriters = w.otherWriters || len(w.ours) == 1
	w.stability = stability{}
}

// sawAll notes a complete list and returns the time until the next look, or zero if none is needed.
func (w *apiWatch) sawAll(entries []oci.Descriptor, asked time.Time) time.Duration {
	now := time.Now()
	w.otherWriters = w.otherWriters || w.showsBurst(entries, now)
	if !w.otherWriters {
		return 0
	}
	listed := oci.DigestSet(entries)
	w.stability.sawComplete(!maps.Equal(listed, w.last))
	w.last = listed
	// As for a tag: twice a read and a write, with the write taken to last as long as the read.
	w.slowest = max(w.slowest, now.Sub(asked))
	wait := max(w.minWait, ShortestWait, 4*w.slowest)
	if w.stability.settled(asked, wait) {
		return 0
	}
	return w.stability.stableAt(wait).Sub(asked)
}

// showsBurst reports whether the recent referrers are too many to have been attached one after another.
func (w *apiWatch) showsBurst(entries []oci.Descriptor, now time.Time) bool {
	var recent []time.Time
	for _, entry := range entries {
		created, dated := oci.CreatedIn(entry.Annotations)
		if dated && !w.ours[entry.Digest] && created.After(w.started.Add(-recentAge)) && created.Before(now.Add(recentAge)) {
			recent = append(recent, created)
		}
	}
	if len(recent) == 0 {
		return false
	}
	inTurn := time.Duration(len(recent)+1) * now.Sub(w.started)
	// The quarter allows for the others being quicker than this one.
	return now.Sub(slices.MinFunc(recent, time.Time.Compare)) < inTurn*3/4
}
