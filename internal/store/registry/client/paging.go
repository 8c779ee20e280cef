package client

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/notice"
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
	if err := l.collect(ctx, r); err != nil {
		return err
	}
	for i, page := range l.pages {
		l.pages[i] = Answer{}
		if err := read(page); err != nil {
			return err
		}
	}
	return nil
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
	isGuess := false
	for idle := 0; ; idle++ {
		page, err := l.fetch(ctx, r)
		if isGuess && endsList(page, err) {
			if err != nil {
				notice.Warnf(ctx, "a list has a round number of entries and may be cut, and the registry does not give the rest: %v", err)
			}
			return nil
		}
		if err != nil && len(l.pages) > 0 && Refusal(err).Final() {
			// Not wrapped: a list that breaks off must not pass for one that is absent.
			return fmt.Errorf("page %d of the list is refused: %s", len(l.pages)+1, err.Error())
		}
		if err != nil {
			return err
		}
		link, name := page.NextLink(), transport.Redact(page.URL)
		if isGuess = link == "" && l.ofNames; isGuess {
			link = page.guessNextLink()
		}
		l.size += int64(len(page.Body))
		// Headers and links can be large too, so only the first page keeps its own.
		kept := page
		if len(l.pages) > 0 {
			kept = l.pages[0]
			kept.Body = page.Body
		}
		l.pages = append(l.pages, kept)
		if l.size > maxListBytes || link != "" && len(l.pages) >= maxPages {
			return fmt.Errorf("%s: the list exceeds the limit of %d pages or %d MiB", name, maxPages, maxListBytes>>20)
		}
		if link == "" {
			return nil
		}
		seen[sha256.Sum256([]byte(page.URL.String()))] = true
		if isNew(page.Body) {
			idle = 0
		}
		next, err := page.URL.Parse(link)
		if err != nil {
			return fmt.Errorf("%s: the Link header is not a URL", name)
		}
		next.Fragment = ""
		r.URL = next.String()
		if !isNew([]byte(r.URL)) || idle > maxIdlePages {
			if isGuess {
				return nil // the registry ignores last
			}
			return fmt.Errorf("%s: the registry's Link headers form a loop", name)
		}
	}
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
