package upload

import (
	"fmt"
	"net/http"
	"sync"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

const (
	firstChunkSize = 64 << 20
	leastChunkSize = 64 << 10
	// maxRestarts is how often a lost session is started again when only chunks can work.
	maxRestarts = 3
)

// habits records what the registry has shown about how it takes large blobs.
type habits struct {
	mu        sync.Mutex
	chunkSize int64 // zero sends one stream
	noPatch   bool
	// bodyCap is the error with which the registry refused a request as too large. Once it is set, only chunks can work.
	bodyCap error
}

// explain adds the earlier 413 to the error of a chunked upload, so that the user sees why chunks were tried.
func (h *habits) explain(err error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if answer := client.Refusal(err); h.bodyCap == nil || !answer.Final() || answer.HasStatus(http.StatusRequestEntityTooLarge) || answer.OverQuota() || fault.Unauthorized.Matches(err) {
		return err
	}
	return fmt.Errorf("%w; and in chunks: %w", h.bodyCap, err)
}

// sessionLost reports an upload that the registry has dropped or lost its place in. A new one may well work.
func sessionLost(err error) bool {
	answer := client.Refusal(err)
	return answer.HasCode("BLOB_UPLOAD_UNKNOWN") || answer.HasStatus(http.StatusNotFound, http.StatusRequestedRangeNotSatisfiable)
}

// adapt reports whether to start again after a refusal, and changes the way of
// uploading if this one cannot work. Each change rules something out, so the retries end.
func (u *large) adapt(err error) bool {
	answer := client.Refusal(err)
	if !answer.Final() || answer.OverQuota() || u.method == http.MethodPost || fault.Unauthorized.Matches(err) {
		return false
	}
	h := &u.up.habits
	h.mu.Lock()
	defer h.mu.Unlock()
	capped := h.bodyCap != nil
	switch {
	case answer.HasStatus(http.StatusRequestEntityTooLarge):
		if !u.shrinkChunks(h) {
			return false
		}
		h.bodyCap, h.noPatch = err, false
	case u.session.resumed && !u.noResume:
		u.noResume = true // its offset was wrong, or it takes no second PATCH
	case sessionLost(err) && (u.restarts == 0 || capped && u.restarts < maxRestarts):
		u.restarts++
		return true
	case capped:
		// Some registries answer 416 to a chunk that is too large.
		return answer.HasStatus(http.StatusRequestedRangeNotSatisfiable) && u.shrinkChunks(h)
	case u.chunked:
		h.chunkSize = 0
	case u.size == 0 && fault.Check.Matches(err), u.method == http.MethodPut && u.size > 0:
		return false
	default:
		h.noPatch = true
	}
	u.restarts = 0
	return true
}

func (u *large) shrinkChunks(h *habits) bool {
	smaller := min(firstChunkSize, u.size/2)
	if smaller < leastChunkSize || u.size <= u.session.minChunk {
		return false
	}
	if h.chunkSize == 0 || smaller < h.chunkSize {
		h.chunkSize = smaller
	}
	return true
}
