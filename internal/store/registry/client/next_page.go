package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

// ErrMayBeCut reports a list of names that is good as far as it goes.
var ErrMayBeCut = fault.Unsupported.Errorf("a list has a round number of entries and may be cut, and the registry does not give the rest")

// WarnIfCut turns ErrMayBeCut into a warning, and returns any other error.
func WarnIfCut(ctx context.Context, err error) error {
	if errors.Is(err, ErrMayBeCut) {
		notice.Warnf(ctx, "%v", err)
		return nil
	}
	return err
}

// fetchAt gets a page by its address.
type fetchAt func(address *url.URL) (Answer, error)

// NextPage returns the page of names that follows on one which r has asked for. It is not ok if there is none.
func (c *Client) NextPage(ctx context.Context, r Request, page Answer) (next Answer, ok bool, _ error) {
	fetch := func(address *url.URL) (Answer, error) {
		r.URL = address.String()
		return c.Call(ctx, r, MaxPageSize)
	}
	if page.NextLink() == "" {
		return c.guessNext(page, fetch)
	}
	next, err := followLink(page, fetch)
	if err != nil {
		return next, false, err
	}
	ok, err = next.addsTo(page)
	return next, ok, err
}

func followLink(page Answer, fetch fetchAt) (Answer, error) {
	address, err := page.URL.Parse(page.NextLink())
	if err != nil {
		return Answer{}, fmt.Errorf("%s: the Link header is not a URL", transport.Redact(page.URL))
	}
	address.Fragment = ""
	next, err := fetch(address)
	// A registry behind a gateway may link to the path that it has there. The query still says where to go on.
	hasInnerPath := address.Path != page.URL.Path && strings.HasSuffix(address.Path, page.URL.Path)
	if hasInnerPath && Refusal(err).Final() {
		outer := *page.URL
		outer.RawQuery = address.RawQuery
		return fetch(&outer)
	}
	return next, err
}

// guessNext asks for more after a page without a link. Some registries send none, and then only a round number of names shows a cut.
func (c *Client) guessNext(page Answer, fetch fetchAt) (next Answer, ok bool, _ error) {
	names, _ := page.names() // whoever reads the page reports that
	longest := c.notePage(page.URL, len(names))
	if !isRound(len(names)) {
		return next, false, nil
	}
	var refusal error
	// A refusal may be how the registry says that nothing follows. After the last name but one, something has to.
	for _, last := range []string{names[len(names)-1], names[len(names)-2]} {
		query := page.URL.Query()
		query.Set("last", last)
		next, err := fetch(page.URL.ResolveReference(&url.URL{RawQuery: query.Encode()}))
		if err == nil && next.Status == http.StatusNoContent {
			return next, false, nil
		}
		if err != nil && !Refusal(err).Final() {
			return next, false, err
		}
		if err == nil {
			if ok, err = next.addsTo(page); err == nil {
				return next, ok, nil
			}
		}
		refusal = err
	}
	if longest > len(names) { // so this is not the size of its pages
		return next, false, nil
	}
	return next, false, fmt.Errorf("%w: %s", ErrMayBeCut, refusal.Error())
}

// notePage returns the most names that a page at this address has had.
func (c *Client) notePage(address *url.URL, names int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.longestPages[address.String()] = max(c.longestPages[address.String()], names)
	return c.longestPages[address.String()]
}

func isRound(n int) bool {
	isPowerOfTwo := n&(n-1) == 0
	return n >= 10 && (n%10 == 0 || n%25 == 0 || isPowerOfTwo)
}

// addsTo reports whether the page has a name that an earlier one lacks. A registry that ignores last sends the same again.
func (a Answer) addsTo(earlier Answer) (bool, error) {
	known, _ := earlier.names() // whoever reads that page reports it
	slices.Sort(known)
	names, err := a.names()
	return slices.ContainsFunc(names, func(name string) bool {
		_, isKnown := slices.BinarySearch(known, name)
		return !isKnown
	}), err
}
