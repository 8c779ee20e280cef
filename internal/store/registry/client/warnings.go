package client

import (
	"context"
	"net/http"
	"strings"
	"sync"

	"github.com/affix-oci/affix/internal/notice"
)

const maxWarnings = 10

// warnings passes on the Warning headers of a registry, each once.
type warnings struct {
	mu   sync.Mutex
	seen map[string]bool
}

func (w *warnings) show(ctx context.Context, host string, header http.Header) {
	for _, value := range header.Values("Warning") {
		if text, ok := strings.CutPrefix(value, "299 - "); ok && w.isNew(text) {
			notice.Warnf(ctx, "%s says: %s", host, tidyMessage(strings.Trim(text, `"`)))
		}
	}
}

func (w *warnings) isNew(text string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.seen[text] || len(w.seen) >= maxWarnings {
		return false
	}
	if w.seen == nil {
		w.seen = map[string]bool{}
	}
	w.seen[text] = true
	return true
}
