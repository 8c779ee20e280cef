// Package find is the find command.
package find

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

type options struct {
	target    option.Target
	query     option.Query
	tags      option.TagFilter
	platforms option.Platform
	format    option.Format
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "find NAME[:TAG|@DIGEST|/*]... --package NAME",
		Short: "Find the images whose SBOM lists a package",
		Long: `Exits 0 with a match, and 3 without one. If anything cannot be read, it prints
the other matches and fails with another code. Images without an SBOM are counted
on standard error. A version that cannot be compared is a match, marked as uncertain.`,
		Example: `  # Look in every repository of a registry
  affix find 'localhost:5000/*' --package openssl --version '<3.0.7'

  # Look for either of two packages in the releases of one repository
  affix find localhost:5000/app --include 'v.*' --package 'log4j-*' --package pkg:deb/debian/openssl`,
		Args: option.Args(1, -1, "at least one repository"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrers()
	o.target.BindReferrersRepo()
	o.query.Bind(cmd)
	o.tags.Bind(cmd)
	o.platforms.BindSeveral(cmd)
	o.format.Bind(cmd)
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, args []string) error {
	all, unlisted := o.repositories(ctx, args)
	if len(all) == 0 && unlisted != nil {
		return incomplete(unlisted)
	}
	for _, platform := range o.platforms.List { // a bare linux stands for one architecture
		notice.Infof(ctx, "looking at the platform %s", oci.FormatPlatform(&platform))
	}
	counted, stop := console.Counting("images")
	defer stop()
	opts := inspect.FindOptions{Query: o.query.Query, Platforms: o.platforms.List, Counted: counted}
	if filter := o.tags.Value(ctx); !filter.IsZero() {
		opts.Choose = filter.Apply
	}
	search := inspect.NewSearch(opts)
	failure := o.target.Opener().Visit(ctx, all, store.Read, nil, func(ctx context.Context, i int, s store.Store) error {
		return searchStore(ctx, search, all[i].Reference, s)
	})
	stop()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	// Visit leaves the name of a lone repository to the heading, which has none for several arguments.
	if isUnnamed := len(args) > 1 && len(all) == 1 && !all[0].InCatalog; failure != nil && isUnnamed {
		failure = fmt.Errorf("%s: %w", all[0].Path(), failure)
	}
	return o.show(ctx, console, search.Findings(), errors.Join(unlisted, failure))
}

// repositories drops those that are named twice. A namespace that cannot be listed does not stop the others.
func (o *options) repositories(ctx context.Context, args []string) (all []connect.Repository, unlisted error) {
	var refs []reference.Reference
	for _, text := range args {
		more, err := o.target.Opener().Expand(ctx, text, o.target.ParseImages)
		if fault.Usage.Matches(err) {
			return nil, err
		}
		if err != nil {
			unlisted = errors.Join(unlisted, fmt.Errorf("%s: %w", text, err))
			continue
		}
		for _, r := range more {
			isSame := func(other connect.Repository) bool {
				return other.Path() == r.Path() && other.Within == r.Within && (other.Name() == "" || other.Digest == r.Digest && slices.Equal(other.Tags, r.Tags))
			}
			if !slices.ContainsFunc(all, isSame) {
				all, refs = append(all, r), append(refs, r.Reference)
			}
		}
	}
	if err := o.target.CheckOneRegistry(refs); err != nil {
		return nil, err
	}
	return all, unlisted
}

func searchStore(ctx context.Context, search *inspect.Search, ref reference.Reference, s store.Store) error {
	if ref.Name() != "" {
		names := ref.Tags
		if ref.Digest != "" {
			names = []string{string(ref.Digest)}
		}
		return search.In(ctx, cmp.Or(ref.Within, ref.Path()), s, names)
	}
	parts, err := connect.Parts(s)
	errs := []error{err}
	for _, part := range parts {
		errs = append(errs, search.In(ctx, cmp.Or(part.Repository, ref.Within, ref.Path()), part, nil))
	}
	return errors.Join(errs...)
}

func (o *options) show(ctx context.Context, console *display.Console, found *inspect.Findings, failure error) error {
	if !o.format.IsData() {
		console.Matches(found.Matches)
	} else if err := option.Show(console, o.format, found); err != nil {
		return err
	}
	if found.WithOlderSBOMs > 0 { // one may cover the application, and another the system
		notice.Infof(ctx, "for %s with several SBOMs, only the newest is read; the older ones may list other packages", display.Plural(found.WithOlderSBOMs, "image"))
	}
	if failure = errors.Join(failure, found.Err()); len(found.WithoutSBOM) > 0 {
		for _, line := range display.WithoutSBOM(found) {
			notice.Warnf(ctx, "%s", line)
		}
	} else if found.Images > 0 {
		notice.Infof(ctx, "%s", display.WithoutSBOM(found)[0])
	} else if failure == nil {
		notice.Warnf(ctx, "there is no image to search, or none passes the filters")
	}
	switch {
	case failure != nil:
		return incomplete(failure)
	case len(found.Matches) == 0 && len(found.Similar) > 0:
		return fault.NotFound.Errorf("no SBOM lists such a package; among those with a similar name are %s", display.Escape(strings.Join(found.Similar, ", ")))
	case len(found.Matches) == 0:
		return fault.NotFound.Errorf("no SBOM lists such a package")
	}
	return nil
}

// incomplete keeps a failure from ending in the exit code for "no match".
func incomplete(err error) error {
	if fault.Usage.Matches(err) {
		return err
	}
	err = fmt.Errorf("the search is not complete:\n%w", err)
	if fault.NotFound.Matches(err) {
		return fault.Other.Wrap(err)
	}
	return err
}
