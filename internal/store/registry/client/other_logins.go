package client

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
)

// outcome is what came of a request: an answer, or else an error.
type outcome struct {
	resp *http.Response
	err  error
}

func isRefused(resp *http.Response, err error) bool {
	if err != nil {
		return fault.Unauthorized.Matches(err)
	}
	return resp.StatusCode == http.StatusUnauthorized || resp.StatusCode == http.StatusForbidden
}

// tryOthers sends a request with each other login that is stored, since one may have expired, or may only pull.
// Last, a read is tried without any. If all fail, it returns the first refusal.
func (a *authority) tryOthers(ctx context.Context, first outcome, refused int, scopes []string, send sendFunc) (*http.Response, error) {
	if first.err == nil {
		discard(first.resp)
	}
	for rank, isLast := 0, false; !isLast; rank++ {
		cred, err := a.credential(ctx, rank)
		isLast = cred == auth.EmptyCredential
		mayGoWithout := onlyPulls(scopes) && mayHaveExpired(first.resp, first.err)
		if err != nil || rank == refused || (isLast && !mayGoWithout) {
			continue
		}
		resp, _, err := a.answerChallenges(ctx, rank, scopes, send)
		switch {
		case err != nil && !isRefused(resp, err):
			return nil, err
		case err != nil:
		// Some registries hide from strangers what they have, so without a login, a 404 proves nothing.
		case isRefused(resp, nil), isLast && resp.StatusCode == http.StatusNotFound:
			discard(resp)
		default:
			if resp.StatusCode < http.StatusBadRequest {
				a.settleOn(ctx, rank, isLast)
			}
			return resp, nil
		}
	}
	return first.resp, first.err
}

// onlyPulls is false for the catalog, which a stranger gets only in part.
func onlyPulls(scopes []string) bool {
	return len(scopes) > 0 && !slices.ContainsFunc(singleScopes(scopes), func(scope string) bool { return !strings.HasSuffix(scope, ":pull") })
}

func (a *authority) settleOn(ctx context.Context, rank int, isAnonymous bool) {
	a.rank.Store(int32(rank))
	if isAnonymous {
		notice.Warnf(ctx, "%s refuses the stored login, so what is public is read without one; renew it with affix login", a.name)
	} else {
		notice.Infof(ctx, "%s has refused one stored login, and accepts another", a.name)
	}
}
