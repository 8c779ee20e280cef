package transport

import (
	"errors"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/affix-oci/affix/internal/parallel"
)

// buffering takes a whole body, or the part of it that it is told to, and answers after a while.
type buffering struct {
	takes int64
	after time.Duration
}

func (b buffering) RoundTrip(req *http.Request) (*http.Response, error) {
	if _, err := io.CopyN(io.Discard, req.Body, b.takes); err != nil {
		return nil, err
	}
	return &http.Response{Body: http.NoBody}, parallel.Sleep(req.Context(), b.after)
}

type anyBytes struct{}

func (anyBytes) Read(p []byte) (int, error) { return len(p), nil }

func TestTheWaitForAnAnswerGrowsWithTheBody(t *testing.T) {
	const mib = 1 << 20
	for name, c := range map[string]struct {
		size   int64
		proxy  buffering
		stalls bool
	}{
		"large, passed on":      {200 * mib, buffering{200 * mib, 5 * time.Second}, false},
		"large, never answered": {200 * mib, buffering{200 * mib, time.Hour}, true},
		"large, stuck midway":   {200 * mib, buffering{100 * mib, 5 * time.Second}, true},
		"small":                 {100, buffering{100, 5 * time.Second}, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			req := &http.Request{Body: io.NopCloser(anyBytes{}), ContentLength: c.size}
			resp, err := stallGuard{c.proxy, 2 * time.Second}.RoundTrip(req)
			if err == nil {
				_ = resp.Body.Close()
			}
			if errors.Is(err, ErrStalled) != c.stalls {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}
