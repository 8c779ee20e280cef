package client

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const catalogPath = "/v2/_catalog"

// validTag is the grammar of the distribution spec. It also admits the overlong
// referrers tags and cosign tags that other clients make of a SHA-512 digest.
var validTag = regexp.MustCompile(`^(\w[\w.-]{0,127}|sha512-[0-9a-f]{128}(\.\w+)?)$`)

// errNoList is for JSON that has none of the fields of a list, as a gateway may send in place of one.
var errNoList = errors.New("it has no list of names")

// names reads a page of tags or repositories.
func (a Answer) names() ([]string, error) {
	var list struct {
		Name               *string
		Tags, Repositories json.RawMessage
	}
	var names []string
	err := json.Unmarshal(a.Body, &list)
	switch {
	case err != nil:
	case list.Tags != nil:
		err = json.Unmarshal(list.Tags, &names)
	case list.Repositories != nil:
		err = json.Unmarshal(list.Repositories, &names)
	case list.Name == nil && a.URL.RequestURI() != catalogPath: // an empty list may be left out
		err = errNoList
	}
	if err != nil {
		return nil, fault.Check.Errorf("%s: not a valid list: %w", transport.Redact(a.URL), err)
	}
	return names, nil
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

// Tags lists the valid tags that sort after last. With ErrMayBeCut, it returns those that it has got.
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
	catalog := Request{Method: http.MethodGet, URL: catalogPath, Scopes: []string{auth.ScopeRegistryCatalog}}
	names, err := c.allNames(ctx, catalog, last)
	if (err == nil || errors.Is(err, ErrMayBeCut)) && c.logInUnasked(ctx) {
		names, err = c.allNames(ctx, catalog, last)
	}
	return names, WarnIfCut(ctx, err)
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
