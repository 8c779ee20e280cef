package client

import (
	"context"
	"net/http"
	"sync/atomic"

	"oras.land/oras-go/v2/registry/remote/auth"
)

// scouts is how many requests go out before it is known whether they will be challenged.
const scouts = 4

// start is the time until a client's first challenge or answer.
type start struct {
	sent atomic.Int64
	over context.Context
	end  context.CancelFunc
}

// awaitScouts holds a request that would most likely only earn one more 401.
// Without HTTP/2 it goes ahead, since it has a connection to open meanwhile.
func (c *Client) awaitScouts(ctx context.Context) {
	over := c.start.over
	if over.Err() != nil || c.start.sent.Add(1) <= scouts || c.server.plainHTTP.Load() || !c.server.transport.Multiplexes(over, c.server.host) {
		return
	}
	select {
	case <-over.Done():
	case <-ctx.Done():
	}
}

// Warm connects and gets the repository's token in the background, for requests
// that are yet to come. The token also lets blobs be mounted from the sources.
// Whatever fails is left for those requests to find.
func (r *Repository) Warm(ctx context.Context, sources ...string) {
	r.warmUp.Do(func() {
		for _, source := range sources {
			r.own.expect(auth.ScopeRepository(source, auth.ActionPull))
		}
		go func() { _, _ = r.CallOnce(ctx, r.RequestURL(http.MethodGet, "/v2/"), 0) }()
	})
}
