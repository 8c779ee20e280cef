package client

import (
	"bytes"
	"context"
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
)

// maxTokens is how many tokens one request may try if other requests may have worn each out.
const maxTokens = 6

// authority answers the challenges of one origin.
type authority struct {
	client *Client
	// name is the host, as one logs in to it.
	name string
	// header goes with each request to the origin and its token service.
	header        http.Header
	credential    func(context.Context) (auth.Credential, error)
	hasCredential atomic.Bool

	mu        sync.Mutex
	challenge challenge // the last one; its scheme is empty until there is one
	tokens    []*token
	// expected are scopes that later requests will need, and that new tokens include.
	expected []string
}

// token is a bearer token, from the moment that it is asked for.
type token struct {
	scopes []string // single ones
	ready  chan struct{}
	value  string
	err    error
	// interrupted says that the request that fetched it gave up.
	interrupted bool

	expires time.Time // zero if the service does not say; guarded by authority.mu
	uses    atomic.Int64
	refused atomic.Bool
}

// do sends a request, and again for each challenge that can be answered. A 401 that stays is returned as it came.
func (a *authority) do(ctx context.Context, scopes []string, send func(authorization string) (*http.Response, error)) (*http.Response, error) {
	if given := a.header.Get("Authorization"); given != "" {
		return send(given)
	}
	scopes = singleScopes(scopes)
	for try := 0; ; try++ {
		authorization, used, err := a.authorization(ctx, scopes)
		if err != nil {
			return nil, err
		}
		used.uses.Add(1)
		resp, err := send(authorization)
		if err != nil {
			return nil, err
		}
		if resp.StatusCode != http.StatusUnauthorized {
			return resp, nil
		}
		c, known := bestChallenge(resp.Header)
		if !known || c.scheme == basic && strings.HasPrefix(authorization, "Basic ") {
			return resp, nil
		}
		scopes = singleScopes(append(strings.Fields(c.params["scope"]), scopes...))
		// A token that was never asked for this scope stays good for what it has.
		sufficient, forbidden := used.covers(scopes), c.params["error"] == "insufficient_scope"
		discard(resp)
		if try > 0 && sufficient && (forbidden || used.uses.Load() == 1) || try >= maxTokens {
			return resp, nil
		}
		used.refused.CompareAndSwap(false, sufficient)
		a.note(c, resp.Request.URL)
	}
}

// discard frees the connection of an answer, and keeps as much of its body as an error shows.
func discard(resp *http.Response) {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody)) // the status stands without it
	_ = resp.Body.Close()
	resp.Body = io.NopCloser(bytes.NewReader(body))
}

func (a *authority) note(c challenge, from *url.URL) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.challenge, a.challenge.from = c, from
	a.client.start.end()
}

// blame adds to a failure to be authorised where that was, and as whom.
func (a *authority) blame(err error) error {
	if fault.Unauthorized.Matches(err) {
		return &AuthError{err, a.name, a.hasCredential.Load() || a.header.Get("Authorization") != ""}
	}
	return err
}

func (a *authority) lastChallenge() challenge {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.challenge
}

// authorization answers the last challenge. Without a bearer token, used is one that covers no scope.
func (a *authority) authorization(ctx context.Context, scopes []string) (value string, used *token, err error) {
	c := a.lastChallenge()
	if c.scheme == "" {
		return "", &token{}, nil
	}
	cred, err := a.credential(ctx)
	if err != nil {
		return "", nil, err
	}
	a.hasCredential.Store(cred != auth.EmptyCredential)
	switch {
	case c.scheme == bearer:
		if used, err = a.token(ctx, c, cred, scopes); err != nil {
			return "", nil, err
		}
		return "Bearer " + used.value, used, nil
	case cred == auth.EmptyCredential:
		return "", nil, fault.Unauthorized.Errorf("the registry answered 401 Unauthorized, and there are no credentials for it")
	case cred.Password == "":
		return "", nil, fault.Unauthorized.Errorf("the registry asks for a user name and a password, and there is only a token for it")
	}
	return basicAuthorization(cred), &token{}, nil
}

func basicAuthorization(cred auth.Credential) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(cred.Username+":"+cred.Password))
}

// token returns one that covers the scopes. Requests that need one at the same time share a fetch and its outcome.
func (a *authority) token(ctx context.Context, c challenge, cred auth.Credential, scopes []string) (*token, error) {
	for {
		t, isNew := a.tokenFor(scopes)
		if isNew {
			a.fill(ctx, t, c, cred, scopes)
			return t, t.err
		}
		select {
		case <-t.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		// Another request's interrupt, or a refusal of its further scopes, says nothing of ours.
		if t.covers(scopes) && !t.interrupted && (!fault.Unauthorized.Matches(t.err) || slices.Equal(t.scopes, scopes)) {
			return t, t.err
		}
	}
}

func (a *authority) tokenFor(scopes []string) (t *token, isNew bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tokens = slices.DeleteFunc(a.tokens, func(t *token) bool {
		return t.refused.Load() || !t.expires.IsZero() && time.Now().After(t.expires)
	})
	for _, t := range slices.Backward(a.tokens) {
		if t.covers(scopes) && (t.err == nil || slices.Equal(t.scopes, scopes)) {
			return t, false
		}
	}
	t = &token{scopes: singleScopes(slices.Concat(scopes, a.expected)), ready: make(chan struct{})}
	a.tokens = append(a.tokens, t)
	return t, true
}

// fill fetches t. Refused credentials stay on record, so that they are not tried until an account locks.
func (a *authority) fill(ctx context.Context, t *token, c challenge, cred auth.Credential, needed []string) {
	defer close(t.ready)
	got, err := a.fetchToken(ctx, c, cred, t.scopes)
	// Some services refuse all of a token for one scope, and not even a 401 tells which they mind.
	tooWide := fault.Unauthorized.Matches(err) && ctx.Err() == nil && len(t.scopes) > len(needed)
	if tooWide {
		got, err = a.fetchToken(ctx, c, cred, needed)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if tooWide {
		t.scopes, a.expected = needed, nil
	}
	if t.value, t.err = got.value(), err; err == nil {
		t.expires = got.expiry()
	} else if t.interrupted = ctx.Err() != nil; t.interrupted || !fault.Unauthorized.Matches(err) {
		t.refused.Store(true)
	}
}

// expect has the tokens to come include these scopes.
func (a *authority) expect(scopes ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.expected = singleScopes(append(scopes, a.expected...))
}

func (t *token) covers(scopes []string) bool {
	return t.ready != nil && !slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(t.scopes, scope) })
}

// singleScopes gives each action of "type:name:actions" a scope of its own, sorted and without repeats.
func singleScopes(scopes []string) (singles []string) {
	for _, scope := range scopes {
		at := strings.LastIndexByte(scope, ':') + 1
		for action := range strings.SplitSeq(scope[at:], ",") {
			singles = append(singles, scope[:at]+action)
		}
	}
	slices.Sort(singles)
	return slices.Compact(singles)
}
