package discover

import (
	"cmp"
	"context"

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
	ref, err := o.target.ParseRepository(name)
	if err != nil {
		return err
	}
	s, err := o.target.Opener().Open(ctx, ref, store.Read)
	if err != nil {
		return err
	}
	defer s.Close()
	o.discover.Selector = o.selector.Value()
	parts, err := connect.Parts(s)
	if err != nil {
		return err
	}
	var rows []inspect.Overview
	for _, part := range parts {
		found, err := inspect.DiscoverTags(ctx, part.Store, o.tags.Value(ctx).Apply, o.discover)
		if err != nil {
			return err
		}
		for _, row := range found {
			row.Tag = part.Prefix() + row.Tag
			rows = append(rows, row)
		}
	}
	o.discover.Selector.WarnUnmatched(ctx)
	if result := display.DescribeTags(ref, rows); o.format.IsData() {
		err = option.Show(console, o.format, result)
	} else {
		console.TagTable(result, o.discover.Children)
	}
	return cmp.Or(err, inspect.TagsThatFail(rows, len(o.discover.Require) > 0))
}
