package client

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const (
	maxPages = 10_000
	// MaxPageSize is the most that one page of a list may hold.
	MaxPageSize  = 16 << 20
	maxListBytes = 64 << 20
	// maxIdlePages ends a listing whose links all differ but lead to nothing new.
	maxIdlePages = 50
	// A list above shortList has to wait for its turn.
	shortList = 256 << 10
)

// Pages follows Link headers from r, and then hands each page to read. Parsed, a
// list takes many times its size, so nothing is parsed until it is known to be within the limits.
func (c *Client) Pages(ctx context.Context, r Request, read func(Answer) error) error {
	return (&listing{client: c}).read(ctx, r, read)
}

func (l *listing) read(ctx context.Context, r Request, read func(Answer) error) error {
	l.turn = budget.From(ctx).LongList()
	select {
	case l.turn <- struct{}{}:
		l.hasTurn = true
	default:
	}
	defer l.giveUpTurn()
	cut := l.collect(ctx, r)
	if cut != nil && !errors.Is(cut, ErrMayBeCut) {
		return cut
	}
	for i, page := range l.pages {
		l.pages[i] = Answer{}
		if err := read(page); err != nil {
			return err
		}
	}
	return cut
}

// listing is a list on its way in.
type listing struct {
	client *Client
	// ofNames says that the pages hold names, so that the list can go on without a link.
	ofNames bool
	pages   []Answer
	size    int64
	turn    chan struct{}
	hasTurn bool
}

func (l *listing) giveUpTurn() {
	if l.hasTurn {
		<-l.turn
	}
}

func (l *listing) collect(ctx context.Context, r Request) error {
	seen := map[[sha256.Size]byte]bool{} // of addresses and of bodies
	isNew := func(data []byte) bool {
		sum := sha256.Sum256(data)
		defer func() { seen[sum] = true }()
		return !seen[sum]
	}
	page, err := l.fetch(ctx, r)
	for idle := 0; err == nil; idle++ {
		if isNew(page.Body) {
			idle = 0
		}
		if !isNew([]byte(page.URL.String())) || idle > maxIdlePages {
			return fmt.Errorf("%s: the registry's Link headers form a loop", transport.Redact(page.URL))
		}
		if err := l.keep(page); err != nil {
			return err
		}
		var ok bool
		if page, ok, err = l.next(ctx, r, page); err == nil && !ok {
			return nil
		}
	}
	if len(l.pages) > 0 && Refusal(err).Final() {
		// Not wrapped: a list that breaks off must not pass for one that is absent.
		return fmt.Errorf("page %d of the list is refused: %s", len(l.pages)+1, err.Error())
	}
	return err
}

func (l *listing) keep(page Answer) error {
	if l.size += int64(len(page.Body)); l.size > maxListBytes || len(l.pages) >= maxPages {
		return fmt.Errorf("%s: the list exceeds the limit of %d pages or %d MiB", transport.Redact(page.URL), maxPages, maxListBytes>>20)
	}
	// Headers and links can be large too, so only the first page keeps its own.
	if body := page.Body; len(l.pages) > 0 {
		page = l.pages[0]
		page.Body = body
	}
	l.pages = append(l.pages, page)
	return nil
}

func (l *listing) next(ctx context.Context, r Request, page Answer) (next Answer, ok bool, err error) {
	fetch := func(address *url.URL) (Answer, error) {
		r.URL = address.String()
		return l.fetch(ctx, r)
	}
	switch {
	case page.NextLink() != "":
		next, err = followLink(page, fetch)
	case l.ofNames:
		return l.client.guessNext(page, fetch)
	default:
		return next, false, nil
	}
	if err == nil && l.ofNames && len(next.Body) < shortList { // here it still has its own address
		_, err = next.names()
	}
	return next, err == nil, err
}

func (l *listing) fetch(ctx context.Context, r Request) (Answer, error) {
	// The list that has the turn may be waiting for a slot, so one that holds a slot must not wait for it.
	if !l.hasTurn && !transport.HoldsSlot(ctx) {
		page, err := l.client.Call(ctx, r, max(1, shortList-l.size))
		if !errors.Is(err, ErrBodyTooLarge) {
			return page, err
		}
		select {
		case l.turn <- struct{}{}:
			l.hasTurn = true
		case <-ctx.Done():
			return Answer{}, ctx.Err()
		}
	}
	return l.client.Call(ctx, r, MaxPageSize)
}
