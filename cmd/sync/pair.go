package sync

import (
	"cmp"
	"context"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// expand returns the pairs that the written ones stand for.
func (o *options) expand(ctx context.Context, written []option.Pair) (pairs []mirror.Pair, _ error) {
	var sources, targets []reference.Reference
	for _, w := range written {
		more, err := o.expandOne(ctx, w)
		if err != nil {
			return nil, w.Explain(err)
		}
		for _, pair := range more {
			pairs, targets = append(pairs, pair), append(targets, pair.Target)
			if pair.From == nil { // the registries that a bundle names are never asked
				sources = append(sources, pair.Source)
			}
		}
	}
	return pairs, cmp.Or(o.from.CheckOneRegistry(sources), o.to.CheckOneRegistry(targets))
}

// expandOne opens a layout first, since it may hold several repositories.
func (o *options) expandOne(ctx context.Context, written option.Pair) ([]mirror.Pair, error) {
	pair, plainErr := written.Plain()
	path, routing, mayBeBundle := written.AsBundle()
	if !mayBeBundle || o.from.HasReferrersRepo() {
		return []mirror.Pair{pair}, plainErr
	}
	l, err := o.from.Opener().OpenLayout(ctx, path, store.Read)
	if err != nil && routing.Destinations[0].IsPrefix {
		return nil, err
	}
	if err != nil { // the sync reports a repository that failed, unless an earlier pair makes it
		return []mirror.Pair{pair}, plainErr
	}
	if routing.Applies(l) {
		o.opened = append(o.opened, l)
		restore, err := routing.Route(ctx, l, o.to.Opener())
		if err != nil {
			return nil, err
		}
		return mirror.Together(restore.Pairs), nil
	}
	bundle.WarnOfMerge(ctx, l, pair.Target)
	if o.config != "" { // an earlier pair may change it, so it is opened again in its turn
		return []mirror.Pair{pair}, cmp.Or(plainErr, l.Close())
	}
	pair.From, o.opened = l, append(o.opened, l)
	return []mirror.Pair{pair}, plainErr
}

func closeAll(layouts []*layout.Layout) {
	for _, l := range layouts {
		_ = l.Close()
	}
}
