package discover

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

func (o *options) runAllTags(ctx context.Context, console *display.Console, name string) error {
	if o.format.Name == "mermaid" {
		return fault.Usage.Errorf("--all-tags gives a table, JSON or a template, and no graph")
	}
	if o.order != "" && !slices.Contains(display.TagOrders, o.order) {
		return fault.Usage.Errorf("--sort takes one of: %s", strings.Join(display.TagOrders, ", "))
	}
	all, err := o.target.Opener().Expand(ctx, name, o.target.ParseRepository)
	if err != nil {
		return err
	}
	if !connect.IsWildcard(name) {
		name = all[0].Path()
	}
	o.discover.Selector = o.selector.Value()
	found, filter := make([]display.RepositoryTags, len(all)), o.tags.Value(ctx)
	counted, stop := console.CountingRepositories(len(all))
	failure := o.target.Opener().Visit(ctx, all, store.Read, counted, func(ctx context.Context, i int, s store.Store) (err error) {
		found[i].Ref = all[i].Reference
		found[i].Rows, err = o.rowsOf(ctx, s, all[i], filter.Apply)
		return err
	})
	stop()
	if failure != nil && (!all[0].InCatalog || ctx.Err() != nil) {
		return failure
	}
	o.discover.Selector.WarnUnmatched(ctx)
	result := display.DescribeTags(name, found)
	if o.order != "" || !o.format.IsData() {
		result.Sort(o.order)
	}
	if o.format.IsData() {
		err = option.Show(console, o.format, result)
	} else {
		console.TagTable(result, o.discover.Children)
	}
	var rows []inspect.Overview
	for _, r := range found {
		rows = append(rows, r.Rows...)
	}
	return cmp.Or(err, errors.Join(failure, inspect.TagsThatFail(rows, len(o.discover.Require) > 0)))
}

// rowsOf names each tag in full if there may be several repositories.
func (o *options) rowsOf(ctx context.Context, s store.Store, r connect.Repository, choose func([]string) []string) (rows []inspect.Overview, _ error) {
	parts, err := connect.Parts(s)
	if err != nil {
		return nil, err
	}
	for _, part := range parts {
		if r.InCatalog {
			part.Repository = r.Path()
		}
		found, err := inspect.DiscoverTags(ctx, part.Store, choose, o.discover)
		if err != nil {
			return nil, err
		}
		for _, row := range found {
			row.Tag = part.Prefix() + row.Tag
			rows = append(rows, row)
		}
	}
	return rows, nil
}
