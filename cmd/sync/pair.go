package sync

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/fault"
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
			if pair.Target.Layout != "" && !pair.Wildcard && bundle.IsAt(ctx, pair.Target.Layout) {
				if pair.Target.Within = w.TargetRepository(); pair.Target.Within == "" {
					return nil, w.Explain(fault.Usage.Errorf("%s is a bundle; add to it with affix backup, or name one repository with --to-oci-layout-path", pair.Target.Layout))
				}
			}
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
		if err := o.keep(l, path); err != nil {
			return nil, err
		}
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
	pair.From = l
	return []mirror.Pair{pair}, cmp.Or(o.keep(l, path), plainErr)
}

// source is a layout that pairs read from.
type source struct {
	*layout.Layout
	path string
}

// keep leaves a layout open for the run. It refuses a delta together with its base, since the pairs of one target do not run in the order of the file.
func (o *options) keep(l *layout.Layout, path string) error {
	o.opened = append(o.opened, source{l, path})
	for _, delta := range o.opened {
		isBase := func(s source) bool { return s.path != delta.path && filepath.Base(s.path) == delta.Base().Name }
		if delta.Base() != nil && slices.ContainsFunc(o.opened, isBase) {
			return fault.Usage.Errorf("%s is the base of %s; sync it first, in a run of its own", delta.Base().Name, delta.path)
		}
	}
	return nil
}

func closeAll(layouts []source) {
	for _, l := range layouts {
		_ = l.Close()
	}
}
