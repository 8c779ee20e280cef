package client

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
)

// maxRenewals is how many new credentials are tried in a row without one being accepted.
// Cloud helpers give a new secret on each call, even for an account that has no access.
const maxRenewals = 2

// renewals limits how often a refused credential is looked up again.
type renewals struct {
	mu     sync.Mutex
	inARow atomic.Int32
}

func (r *renewals) accepted() { r.inARow.Store(0) }

// mayHaveExpired reports whether a newer credential could help a request that failed with err, or else with the 401 in resp.
func mayHaveExpired(resp *http.Response, err error) bool {
	if err != nil {
		return fault.Unauthorized.Matches(err)
	}
	c, known := bestChallenge(resp.Header)
	return known && !c.lacksPermission()
}

// renew reports whether there is now another credential than refused. Requests
// that are refused at the same time share one lookup.
func (a *authority) renew(ctx context.Context, refused auth.Credential) bool {
	forget := a.client.identity.Forget
	if refused == auth.EmptyCredential || forget == nil {
		return false
	}
	// A lookup that fails counts as a change, so that the next attempt reports its error.
	changed := func() bool {
		cred, err := a.credential(ctx)
		return err != nil || cred != refused
	}
	a.renewals.mu.Lock()
	defer a.renewals.mu.Unlock()
	if changed() {
		return true
	}
	if a.renewals.inARow.Add(1) > maxRenewals {
		return false
	}
	forget(refused)
	if changed() {
		return true
	}
	a.renewals.inARow.Store(maxRenewals)
	return false
}
