package client

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
)

// maxTokens is how many tokens one request may try. Concurrent requests can use up a token between its fetch and our use of it.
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
	renewals      renewals

	mu        sync.Mutex
	challenge challenge // the last one; its scheme is empty until there is one
	tokens    []*token
	// expected are scopes that later requests will need, and that new tokens include.
	expected []string
}

// token is a bearer token, from the moment that it is asked for.
type token struct {
	scopes []string // one action each
	cred   auth.Credential
	ready  chan struct{}
	value  string
	err    error
	// interrupted says that the request that fetched it gave up.
	interrupted bool

	expires time.Time // zero if the service does not say; guarded by authority.mu
	uses    atomic.Int64
	refused atomic.Bool
}

type sendFunc func(authorization string) (*http.Response, error)

// do sends a request, answers its challenges, and looks the credential up again
// if it is refused. A 401 that remains is returned as a response, not as an error.
func (a *authority) do(ctx context.Context, scopes []string, send sendFunc) (*http.Response, error) {
	if given := a.header.Get("Authorization"); given != "" {
		return send(given)
	}
	for try := 0; ; try++ {
		resp, cred, err := a.answerChallenges(ctx, scopes, send)
		if err == nil && resp.StatusCode != http.StatusUnauthorized {
			a.renewals.accepted()
			return resp, nil
		}
		if try >= maxTokens || !mayHaveExpired(resp, err) || !a.renew(ctx, cred) {
			return resp, err
		}
	}
}

// answerChallenges sends a request, and again for each challenge that can be answered. It returns the credential that it used last.
func (a *authority) answerChallenges(ctx context.Context, asked []string, send sendFunc) (_ *http.Response, cred auth.Credential, err error) {
	// The first attempt guesses from the last challenge. Harbor has different ones for
	// different paths, so only a challenge to this very request can make it fail.
	c, scopes := a.lastChallenge(), singleScopes(asked)
	for try := 0; ; try++ {
		if c.scheme != "" {
			if cred, err = a.credential(ctx); err != nil {
				return nil, auth.EmptyCredential, err
			}
			a.hasCredential.Store(cred != auth.EmptyCredential)
		}
		authorization, used := "", &token{} // which covers no scope
		switch {
		case c.scheme == bearer:
			if used, err = a.token(ctx, tokenQuery{c, cred, scopes, firstResource(asked)}); err != nil {
				return nil, cred, err
			}
			authorization = "Bearer " + used.value
		case c.scheme == basic && cred.Password != "":
			authorization = basicAuthorization(cred)
		case c.scheme == basic && try > 0:
			return nil, cred, lacksPassword(cred)
		}
		used.uses.Add(1)
		resp, err := send(authorization)
		if err != nil || resp.StatusCode != http.StatusUnauthorized {
			return resp, cred, err
		}
		discard(resp)
		next, known := bestChallenge(resp.Header)
		if !known || next.scheme == basic && strings.HasPrefix(authorization, "Basic ") {
			return resp, cred, nil
		}
		scopes = singleScopes(append(next.scopes(), scopes...))
		// A token that was never asked for this scope stays good for what it has.
		sufficient := used.covers(scopes)
		if try > 0 && sufficient && (next.lacksPermission() || used.uses.Load() == 1) || try >= maxTokens {
			return resp, cred, nil
		}
		used.refused.CompareAndSwap(false, sufficient)
		c = next
		c.from = resp.Request.URL
		a.remember(c)
	}
}

func lacksPassword(cred auth.Credential) error {
	if cred == auth.EmptyCredential {
		return fault.Unauthorized.Errorf("the registry answered 401 Unauthorized, and there are no credentials for it")
	}
	return fault.Unauthorized.Errorf("the registry asks for a user name and a password, and there is only a token for it")
}

// discard frees the connection of an answer, and keeps as much of its body as an error shows.
func discard(resp *http.Response) {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody)) // the status stands without it
	_ = resp.Body.Close()
	resp.Body = io.NopCloser(bytes.NewReader(body))
}

func (a *authority) remember(c challenge) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.challenge = c
	a.client.firstAnswer.markArrived()
}

// withIdentity adds the host, and whether there was a credential, to an authorisation error.
func (a *authority) withIdentity(err error) error {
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

func basicAuthorization(cred auth.Credential) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(cred.Username+":"+cred.Password))
}

// tokenQuery is what it takes to get a token for one request.
type tokenQuery struct {
	challenge challenge
	cred      auth.Credential
	scopes    []string
	// resource is what the request is mainly about, such as "repository:app:".
	resource string
}

func firstResource(scopes []string) string {
	if len(scopes) == 0 {
		return ""
	}
	return scopes[0][:strings.LastIndexByte(scopes[0], ':')+1]
}

// token returns one that covers the scopes. Requests that need one at the same time share a fetch and its outcome.
func (a *authority) token(ctx context.Context, q tokenQuery) (*token, error) {
	for {
		t, isNew := a.tokenFor(q)
		if isNew {
			a.fill(ctx, t, q)
			return t, t.err
		}
		select {
		case <-t.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		// Try again if the other request was interrupted, or was refused a scope that we do not need.
		if t.covers(q.scopes) && !t.interrupted && (!fault.Unauthorized.Matches(t.err) || slices.Equal(t.scopes, q.scopes)) {
			return t, t.err
		}
	}
}

func (a *authority) tokenFor(q tokenQuery) (t *token, isNew bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tokens = slices.DeleteFunc(a.tokens, func(t *token) bool {
		return t.refused.Load() || !t.expires.IsZero() && time.Now().After(t.expires)
	})
	for _, t := range slices.Backward(a.tokens) {
		if t.cred == q.cred && t.covers(q.scopes) && (t.err == nil || slices.Equal(t.scopes, q.scopes)) {
			return t, false
		}
	}
	t = &token{scopes: singleScopes(slices.Concat(q.scopes, a.expected)), cred: q.cred, ready: make(chan struct{})}
	a.tokens = append(a.tokens, t)
	return t, true
}

// fill fetches t. A refusal of the credential is kept, so that repeated attempts do not lock the account.
func (a *authority) fill(ctx context.Context, t *token, q tokenQuery) {
	defer close(t.ready)
	got, err := a.fetchToken(ctx, q, t.scopes)
	// Some services refuse the whole token because of one scope, and do not say which.
	tooWide := fault.Unauthorized.Matches(err) && ctx.Err() == nil && len(t.scopes) > len(q.scopes)
	if tooWide {
		got, err = a.fetchToken(ctx, q, q.scopes)
	}
	// Quay does not know the scope of the catalog, and wants only what its challenge names.
	if named := singleScopes(q.challenge.scopes()); errors.As(err, new(badTokenRequest)) && !slices.Equal(named, q.scopes) {
		got, err = a.fetchToken(ctx, q, named)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if tooWide {
		t.scopes, a.expected = q.scopes, nil
	}
	t.value, t.err = got.value(), err
	if err == nil {
		t.expires = got.expiry()
		return
	}
	t.interrupted = ctx.Err() != nil
	if t.interrupted || !fault.Unauthorized.Matches(err) {
		t.refused.Store(true)
	}
}

// expect adds these scopes to every token that is fetched from now on.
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
