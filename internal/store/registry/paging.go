package registry

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const (
	maxPages     = 10_000
	maxPageSize  = 16 << 20
	maxListBytes = 64 << 20
	// maxIdlePages ends a listing whose links all differ but lead to nothing new.
	maxIdlePages = 50
	namesPerPage = 1000 // registries refuse more
)

var (
	linkPattern = regexp.MustCompile(`<([^>]*)>((?:"[^"]*"|[^<])*)`)
	nextPattern = regexp.MustCompile(`(?i)\brel\s*=\s*"?next\b`)
)

// nextLink returns the target of the Link header that leads to the next page.
func nextLink(header http.Header) string {
	for _, link := range linkPattern.FindAllStringSubmatch(strings.Join(header.Values("Link"), ","), -1) {
		if nextPattern.MatchString(link[2]) || !strings.Contains(link[2], "rel") {
			return link[1]
		}
	}
	return ""
}

// pages follows Link headers from r. read takes a page and says whether it held anything new.
func (c *Client) pages(ctx context.Context, r request, read func(answer) (news bool, err error)) error {
	visited := map[string]bool{}
	var total, idle int
	for {
		page, err := c.call(ctx, r, maxPageSize)
		if err != nil && len(visited) > 0 && refusal(err).final() {
			// Not wrapped: a list that breaks off must not pass for one that is absent.
			return fmt.Errorf("page %d of the list is refused: %s", len(visited)+1, err.Error())
		}
		if err != nil {
			return err
		}
		visited[page.url.String()] = true
		news, err := read(page)
		link := nextLink(page.header)
		if err != nil || link == "" {
			return err
		}
		if idle++; news {
			idle = 0
		}
		total += len(page.body)
		next, err := page.url.Parse(link)
		name := transport.Redact(page.url)
		switch {
		case err != nil:
			return fmt.Errorf("%s: the Link header is not a URL", name)
		case visited[next.String()] || idle > maxIdlePages:
			return fmt.Errorf("%s: the registry's Link headers form a loop", name)
		case len(visited) >= maxPages || total > maxListBytes:
			return fmt.Errorf("%s: the list exceeds the limit of %d pages or %d MiB", name, maxPages, maxListBytes>>20)
		}
		r.url = next.String()
	}
}

type nameList struct {
	Tags         []string `json:"tags"`
	Repositories []string `json:"repositories"`
}

func (a answer) names() ([]string, error) {
	var list nameList
	if err := json.Unmarshal(a.body, &list); err != nil {
		return nil, fault.Check.Errorf("%s: not a valid list: %w", transport.Redact(a.url), err)
	}
	return append(list.Tags, list.Repositories...), nil
}

// names reads a whole list of tags or repositories, sorted. Registries may
// ignore last and sort in their own way, so it is applied again.
func (c *Client) names(ctx context.Context, r request, last string) ([]string, error) {
	if last != "" {
		r.url += "?last=" + url.QueryEscape(last)
	}
	seen := map[string]bool{}
	names := []string{}
	err := c.pages(ctx, r, func(page answer) (bool, error) {
		listed, err := page.names()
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
	return c.names(ctx, request{method: http.MethodGet, url: "/v2/_catalog", scopes: []string{auth.ScopeRegistryCatalog}}, last)
}

// Tags implements store.Store.
func (r *Repository) Tags(ctx context.Context, last string) ([]string, error) {
	return r.client.names(ctx, r.request(http.MethodGet, "tags/list"), last)
}

// QuickTags implements store.Store.
func (r *Repository) QuickTags(ctx context.Context) ([]string, bool) {
	tags, more, err := r.TagPage(ctx, namesPerPage)
	return tags, err == nil && !more && len(tags) != namesPerPage
}

// TagPage asks for the first n tags, and says whether a link to more came with them.
func (r *Repository) TagPage(ctx context.Context, n int) (tags []string, more bool, err error) {
	page, err := r.client.callOnce(ctx, r.request(http.MethodGet, "tags/list?n="+strconv.Itoa(n)), maxPageSize)
	if err != nil {
		return nil, false, err
	}
	tags, err = page.names()
	return tags, nextLink(page.header) != "", err
}
