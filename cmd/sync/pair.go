package sync

import (
	"context"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// runOnePair syncs what the arguments name. A layout is opened first, since it may hold several repositories.
func (o *options) runOnePair(ctx context.Context, console *display.Console, source, target string) error {
	var from store.Store
	ref, isLayout := o.from.ParseWholeLayout(source)
	destinations, err := o.to.ParseDestinations([]string{target})
	if isLayout && err == nil && len(destinations[0].Tags) == 0 && !o.from.HasReferrersRepo() { // else Pair says what is wrong
		l, err := o.from.Opener().OpenLayout(ctx, ref.Layout, store.Read)
		if err != nil && destinations[0].IsPrefix {
			return err
		}
		if err == nil { // else the sync reports a repository that failed
			defer l.Close()
			if routing := (bundle.Routing{Destinations: destinations}); routing.Applies(l) {
				return o.runBundle(ctx, console, l, routing, source)
			}
			bundle.WarnOfMerge(ctx, l, destinations[0].Reference)
			from = l
		}
	}
	pair, err := o.rules.Pair(ctx, &o.from, &o.to, source, target)
	if err != nil {
		return err
	}
	pair.From = from
	return o.run(ctx, console, []mirror.Pair{pair})
}

func (o *options) runBundle(ctx context.Context, console *display.Console, l *layout.Layout, routing bundle.Routing, source string) (err error) {
	if o.from.LayoutPath != "" {
		routing.Only, _, _ = reference.SplitFullName(source)
	}
	if routing.Rules, err = o.rules.Value(ctx); err != nil {
		return err
	}
	restore, err := routing.Route(ctx, l, o.to.Opener())
	if err != nil {
		return err
	}
	o.sync.OneSource = true
	return o.run(ctx, console, restore.Pairs)
}
