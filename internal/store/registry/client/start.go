package client

import (
	"context"
	"net/http"
	"sync/atomic"

	"oras.land/oras-go/v2/registry/remote/auth"
)

// maxEarlyRequests is how many requests go out before it is known whether they will be challenged.
const maxEarlyRequests = 4

// firstAnswer tracks whether a client has had its first challenge or answer.
type firstAnswer struct {
	sent        atomic.Int64
	arrived     context.Context
	markArrived context.CancelFunc
}

// awaitFirstAnswer delays a request that would most likely only get one more 401. Without HTTP/2 it
// does not, since the request has to open a connection meanwhile.
func (c *Client) awaitFirstAnswer(ctx context.Context) {
	arrived := c.firstAnswer.arrived
	if arrived.Err() != nil || c.firstAnswer.sent.Add(1) <= maxEarlyRequests || c.server.plainHTTP.Load() || !c.server.transport.Multiplexes(arrived, c.server.host) {
		return
	}
	select {
	case <-arrived.Done():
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
