package registry

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
)

// longestDelay is how long a registry gets to carry out a delete that it has accepted.
const longestDelay = 4 * time.Second

// awaitDelete returns once a tag or a manifest is gone, since all that looks at a registry after a delete relies on that.
// Most registries delete before they answer. One delete of each sort shows that, and the others are then not looked at.
func (r *Repository) awaitDelete(ctx context.Context, reference string, isPrompt *atomic.Bool) {
	start := time.Now()
	for pause := time.Duration(0); !isPrompt.Load(); pause = min(2*pause+50*time.Millisecond, time.Second) {
		if parallel.Sleep(ctx, pause) != nil {
			return
		}
		_, err := r.api.Call(ctx, r.manifestRequest(http.MethodHead, reference), 0)
		// If it never goes, a cache may be showing it, and waiting is of no use.
		if fault.NotFound.Matches(err) && pause == 0 && !r.isLate.Load() || err == nil && time.Since(start) > longestDelay {
			isPrompt.Store(true)
		}
		if err != nil {
			return
		}
		r.isLate.Store(true)
	}
}
