package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/transfer"
)

type restoreOptions struct {
	target    option.Target
	format    option.Format
	platforms option.Platform
	routing   bundle.Routing
	input     string
	dryRun    bool
}

// restoreResult is the result of sync, with a mapping for each image.
type restoreResult struct {
	DryRun bool             `json:"dryRun"`
	Images []bundle.Mapping `json:"images"`
	*mirror.Report
}

// NewRestore returns the restore command.
func NewRestore(console *display.Console) *cobra.Command {
	var o restoreOptions
	cmd := &cobra.Command{
		Use:   "restore {NAME[:TAG[,TAG...]]...|REGISTRY|PREFIX/*} --input PATH",
		Short: "Push the images of a backup or a bundle to a registry",
		Long: `Without tags, all images are restored, untagged ones too. Attachments come along,
and blobs that the registry has lost are pushed again.

Each repository of a bundle keeps its path, in the registry or below the prefix.
A NAME takes only the repository with that path.`,
		Example: `  # Restore every tag
  affix restore localhost:5000/restored --input layout

  # See what restoring one tag would push
  affix restore localhost:5000/restored:v1 --input layout --dry-run

  # Put every repository of a bundle below a prefix
  affix backup localhost:5000/app --full-reference -o site.tar
  affix restore 'localhost:5000/vendor/*' --input site.tar`,
		Args: option.Args(1, -1, "a repository, a registry or a prefix"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.target.BindUploads()
	o.platforms.BindSeveral(cmd)
	o.format.Bind(cmd)
	flags := cmd.Flags()
	flags.StringVar(&o.input, "input", "", "`path` of a directory or a tar archive, or - for standard input")
	flags.BoolVar(&o.routing.Rules.ExcludeReferrers, "exclude-referrers", false, "leave out signatures, SBOMs and all other attachments")
	flags.BoolVar(&o.routing.Rules.NoClobber, "no-clobber", false, "leave a tag that points to something else, and say so")
	flags.BoolVar(&o.routing.KeepRegistry, "keep-registry", false, "start the path of each repository with the registry that it came from")
	flags.BoolVar(&o.dryRun, "dry-run", false, "list what would be pushed, and push nothing")
	cobra.CheckErr(cmd.MarkFlagRequired("input"))
	return cmd
}

func (o *restoreOptions) run(ctx context.Context, console *display.Console, args []string) (err error) {
	start := time.Now()
	o.routing.Rules.Platforms = o.platforms.List
	o.routing.Destinations, err = o.target.ParseDestinations(args)
	if err != nil {
		return err
	}
	var refs []reference.Reference
	for _, d := range o.routing.Destinations {
		refs = append(refs, d.Reference)
	}
	if err := o.target.CheckOneRegistry(refs); err != nil {
		return err
	}
	from, err := o.open(ctx, console)
	if err != nil {
		return err
	}
	defer from.Close()
	var restore *bundle.Restore
	switch {
	case o.routing.Applies(from):
		restore, err = o.routing.Route(from, &o.target)
	case o.routing.Rules.NoClobber || len(o.platforms.List) > 0 || o.format.IsData():
		restore, err = o.routing.Whole(from, o.input)
	default:
		return o.restoreRepository(ctx, console, from, refs[0], start)
	}
	if err != nil {
		return err
	}
	return o.sync(ctx, console, restore)
}

func (o *restoreOptions) open(ctx context.Context, console *display.Console) (*layout.Layout, error) {
	switch o.input {
	case "":
		return nil, fault.Usage.Errorf("the path of the backup is empty")
	case stream:
		if err := o.target.LeaveStdin("the archive"); err != nil {
			return nil, err
		}
		return layout.Receive(ctx, "standard input", console.Stdin(), layout.Options{})
	}
	return layout.Open(ctx, o.input, layout.Options{Access: store.Read})
}

// sync restores as the sync command copies, and prints what that prints.
func (o *restoreOptions) sync(ctx context.Context, console *display.Console, restore *bundle.Restore) (err error) {
	opts := mirror.Options{From: restore, To: &o.target, ReachOf: registry.ReachOf, DryRun: o.dryRun, Scrutiny: transfer.CheckBlobs}
	opts.OwnTags, err = o.target.TagsReferrers()
	if err != nil {
		return err
	}
	stop := func() {}
	if !o.dryRun {
		opts.Progress, opts.Counted, stop = console.Overall(o.format.IsData())
	}
	if !o.format.IsData() {
		opts.Finished = console.Mirrored
	}
	report, err := mirror.Sync(ctx, restore.Pairs, opts)
	stop()
	if err != nil {
		return err
	}
	if o.format.IsData() {
		err = option.Show(console, o.format, restoreResult{o.dryRun, restore.Mappings(report), report})
	} else {
		console.MirrorSummary(report, o.dryRun)
	}
	var leftOut []transfer.Omission
	for _, omitted := range report.LeftOut {
		leftOut = append(leftOut, omitted.Omission)
	}
	return cmp.Or(err, report.Failures(), transfer.Whole(leftOut))
}

// restoreRepository pushes a plain backup, and prints what oras prints.
func (o *restoreOptions) restoreRepository(ctx context.Context, console *display.Console, from *layout.Layout, ref reference.Reference, start time.Time) error {
	selection, err := transfer.Select(ctx, from, ref.Tags, o.routing.Rules.ExcludeReferrers)
	if err != nil {
		return err
	}
	tags := selection.Tags()
	if err := ref.CheckTags(tags); err != nil {
		return err
	}
	if size, isArchive := from.ArchiveSize(); isArchive {
		console.Linef("Loaded backup archive: %s (%s)", o.input, display.ArchiveSize(size))
	}
	console.Linef("Found %d tag(s) in the backup: %s", len(tags), strings.Join(tags, ", "))
	var to store.Target
	opts, stop := transfer.Options{Recursive: !o.routing.Rules.ExcludeReferrers, Scrutiny: transfer.CheckBlobs, DryRun: o.dryRun}, func() {}
	if !o.dryRun {
		s, err := o.target.Open(ctx, ref, store.Create)
		if err != nil {
			return err
		}
		defer s.Close()
		to = s
		opts.Progress, stop = console.Progress(display.Restoring, false)
	}
	copied, leftOut, err := transfer.CopySelection(ctx, from, to, selection, opts)
	stop()
	if errors.Is(err, transfer.ErrUntagged) {
		return fmt.Errorf("the tags are restored, but %w", err)
	}
	if err = cmp.Or(err, transfer.Whole(leftOut)); err != nil {
		return err
	}
	verb := "Pushed"
	if o.dryRun {
		verb = "Dry run: would push"
	}
	for i, tag := range tags {
		console.Linef("%s tag %s with %d referrer(s)", verb, tag, copied[i].Attachments)
	}
	if o.dryRun {
		console.Linef("Dry run complete: %d tag(s) would be restored to %q (no data pushed)", len(tags), ref.Path())
	} else {
		console.Linef("Successfully restored %d tag(s) to %q in %s", len(tags), ref.Path(), display.Duration(time.Since(start)))
	}
	return nil
}
