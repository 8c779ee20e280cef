package client

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"slices"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// validTag is the grammar of the distribution spec. It also admits the overlong
// referrers tags and cosign tags that other clients make of a SHA-512 digest.
var validTag = regexp.MustCompile(`^(\w[\w.-]{0,127}|sha512-[0-9a-f]{128}(\.\w+)?)$`)

// names reads a page of tags or repositories.
func (a Answer) names() ([]string, error) {
	var list struct {
		Tags         []string `json:"tags"`
		Repositories []string `json:"repositories"`
	}
	if err := json.Unmarshal(a.Body, &list); err != nil {
		return nil, fault.Check.Errorf("%s: not a valid list: %w", transport.Redact(a.URL), err)
	}
	return append(list.Tags, list.Repositories...), nil
}

// guessNextLink returns where a page of names goes on if it has been cut, or "". Some registries
// send no link to the rest, and then only the round number of names shows it.
func (a Answer) guessNextLink() string {
	names, _ := a.names() // whoever reads the page reports that
	if !isRound(len(names)) {
		return ""
	}
	query := a.URL.Query()
	query.Set("last", names[len(names)-1])
	return a.URL.ResolveReference(&url.URL{RawQuery: query.Encode()}).String()
}

func isRound(n int) bool {
	isPowerOfTwo := n&(n-1) == 0
	return n >= 10 && (n%10 == 0 || n%25 == 0 || isPowerOfTwo)
}

// endsList reports whether this is how a registry says that it has no page at a guessed address.
func endsList(page Answer, err error) bool {
	return err == nil && len(page.Body) == 0 || Refusal(err).HasStatus(http.StatusBadRequest, http.StatusNotFound)
}

// NextPage returns the page of names that follows on one which r has asked for. It is not ok if that brings no other name.
func (c *Client) NextPage(ctx context.Context, r Request, page Answer) (next Answer, ok bool, _ error) {
	link := cmp.Or(page.NextLink(), page.guessNextLink())
	address, err := page.URL.Parse(link)
	if link == "" || err != nil {
		return next, false, err
	}
	r.URL = address.String()
	next, err = c.Call(ctx, r, MaxPageSize)
	if page.NextLink() == "" && endsList(next, err) {
		return next, false, nil
	}
	if err != nil {
		return next, false, err
	}
	known, _ := page.names() // whoever reads the page reports that
	slices.Sort(known)
	names, err := next.names()
	return next, slices.ContainsFunc(names, func(name string) bool {
		_, isKnown := slices.BinarySearch(known, name)
		return !isKnown
	}), err
}

// allNames reads a whole list of tags or repositories, sorted. Registries may
// ignore last and sort in their own way, so it is applied again.
func (c *Client) allNames(ctx context.Context, r Request, last string) ([]string, error) {
	if last != "" {
		r.URL += "?last=" + url.QueryEscape(last)
	}
	names := []string{}
	err := (&listing{client: c, ofNames: true}).read(ctx, r, func(page Answer) error {
		listed, err := page.names()
		names = append(names, slices.DeleteFunc(listed, func(name string) bool { return name <= last })...)
		return err
	})
	slices.Sort(names)
	return slices.Compact(names), err
}

// Tags lists the valid tags that sort after last.
func (r *Repository) Tags(ctx context.Context, last string) ([]string, error) {
	names, err := r.allNames(ctx, r.Request(http.MethodGet, "tags/list"), last)
	return r.onlyValidTags(ctx, names), err
}

// TagsIn returns the valid tags of one page, and the number of all its entries, which shows whether the page is full.
func (r *Repository) TagsIn(ctx context.Context, page Answer) (tags []string, entries int, err error) {
	names, err := page.names()
	return r.onlyValidTags(ctx, names), len(names), err
}

// onlyValidTags drops entries such as digests, which some proxies list among the tags.
func (r *Repository) onlyValidTags(ctx context.Context, names []string) []string {
	return slices.DeleteFunc(names, func(name string) bool {
		if validTag.MatchString(name) {
			return false
		}
		r.invalidTagNotice.Do(func() {
			notice.Infof(ctx, "skipping entries in the tag list of %s/%s that are not valid tags, such as %.140q", r.server.registry, r.Name, name)
		})
		return true
	})
}

// Repositories lists the repositories that sort after last.
func (c *Client) Repositories(ctx context.Context, last string) ([]string, error) {
	catalog := Request{Method: http.MethodGet, URL: "/v2/_catalog", Scopes: []string{auth.ScopeRegistryCatalog}}
	names, err := c.allNames(ctx, catalog, last)
	if err != nil || !c.logInUnasked(ctx) {
		return names, err
	}
	return c.allNames(ctx, catalog, last)
}

// logInUnasked makes later requests carry the credential, if there is one and none has been asked for.
// It reports whether it did. zot and Quay answer anyone, but list private repositories only after a login.
func (c *Client) logInUnasked(ctx context.Context) bool {
	if c.own.lastChallenge().scheme != "" || c.own.header.Get("Authorization") != "" {
		return false
	}
	cred, err := c.own.credential(ctx)
	if err != nil {
		notice.Warnf(ctx, "listing without a login, so private repositories may be missing: %v", err)
	}
	if err != nil || cred == auth.EmptyCredential {
		return false
	}
	// The base path may name a token service, with a 401 or without. A failure here will show in the next request.
	answer, _ := c.Call(ctx, Request{Method: http.MethodGet, URL: "/v2/"}, 0)
	if c.own.lastChallenge().scheme != "" {
		return true
	}
	offered, found := bestChallenge(answer.Header)
	if !found || originOf(answer.URL) != originOf(c.server.base(c.server.plainHTTP.Load())) {
		offered = challenge{scheme: basic}
	}
	offered.from = answer.URL
	c.own.remember(offered)
	return true
}
