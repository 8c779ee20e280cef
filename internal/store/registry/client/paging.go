package client

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const (
	maxPages = 10_000
	// MaxPageSize is the most that one page of a list may hold.
	MaxPageSize  = 16 << 20
	maxListBytes = 64 << 20
	// maxIdlePages ends a listing whose links all differ but lead to nothing new.
	maxIdlePages = 50
)

// Pages follows Link headers from r. read takes a page and says whether it held anything new.
func (c *Client) Pages(ctx context.Context, r Request, read func(Answer) (news bool, err error)) error {
	visited := map[string]bool{}
	var total, idle int
	for {
		page, err := c.Call(ctx, r, MaxPageSize)
		if err != nil && len(visited) > 0 && Refusal(err).Final() {
			// Not wrapped: a list that breaks off must not pass for one that is absent.
			return fmt.Errorf("page %d of the list is refused: %s", len(visited)+1, err.Error())
		}
		if err != nil {
			return err
		}
		visited[page.URL.String()] = true
		news, err := read(page)
		link := page.NextLink()
		if err != nil || link == "" {
			return err
		}
		if idle++; news {
			idle = 0
		}
		total += len(page.Body)
		next, err := page.URL.Parse(link)
		name := transport.Redact(page.URL)
		switch {
		case err != nil:
			return fmt.Errorf("%s: the Link header is not a URL", name)
		case visited[next.String()] || idle > maxIdlePages:
			return fmt.Errorf("%s: the registry's Link headers form a loop", name)
		case len(visited) >= maxPages || total > maxListBytes:
			return fmt.Errorf("%s: the list exceeds the limit of %d pages or %d MiB", name, maxPages, maxListBytes>>20)
		}
		r.URL = next.String()
	}
}

type nameList struct {
	Tags         []string `json:"tags"`
	Repositories []string `json:"repositories"`
}

// Names reads a page of tags or repositories.
func (a Answer) Names() ([]string, error) {
	var list nameList
	if err := json.Unmarshal(a.Body, &list); err != nil {
		return nil, fault.Check.Errorf("%s: not a valid list: %w", transport.Redact(a.URL), err)
	}
	return append(list.Tags, list.Repositories...), nil
}

// Names reads a whole list of tags or repositories, sorted. Registries may
// ignore last and sort in their own way, so it is applied again.
func (c *Client) Names(ctx context.Context, r Request, last string) ([]string, error) {
	if last != "" {
		r.URL += "?last=" + url.QueryEscape(last)
	}
	seen := map[string]bool{}
	names := []string{}
	err := c.Pages(ctx, r, func(page Answer) (bool, error) {
		listed, err := page.Names()
		before := len(seen)
		for _, name := range listed {
			if !seen[name] && name > last {
				names = append(names, name)
			}
			seen[name] = true
		}
		return len(seen) > before, err
	})
	slices.Sort(names)
	return names, err
}

// Repositories lists the repositories that sort after last.
func (c *Client) Repositories(ctx context.Context, last string) ([]string, error) {
	return c.Names(ctx, Request{Method: http.MethodGet, URL: "/v2/_catalog", Scopes: []string{auth.ScopeRegistryCatalog}}, last)
}
