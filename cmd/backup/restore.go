package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/transfer"
)

type restoreOptions struct {
	target    option.Target
	format    option.Format
	platforms option.Platform
	gate      option.Gate
	verify    option.Verify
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
  affix restore 'localhost:5000/vendor/*' --input site.tar

  # Restore only what has an SBOM
  affix restore localhost:5000/checked --input layout --require sbom`,
		Args: option.Args(1, -1, "a repository, a registry or a prefix"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.target.BindUploads()
	option.BindUnpackLimit(cmd, &o.target.UnpackLimit)
	o.platforms.BindSeveral(cmd)
	o.gate.Bind(cmd)
	o.verify.Bind(cmd)
	o.format.Bind(cmd)
	flags := cmd.Flags()
	flags.StringVar(&o.input, "input", "", "`path` of a directory or a tar archive, or - for standard input")
	flags.BoolVar(&o.routing.Rules.ExcludeReferrers, "exclude-referrers", false, "leave out signatures, SBOMs and all other attachments")
	flags.BoolVar(&o.routing.Rules.NoClobber, "no-clobber", false, "leave a tag that points to something else, and say so")
	option.BindTagPinned(cmd, &o.routing.Rules.TagPinned)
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
	if o.routing.Rules.Gate, err = o.gate.Value(ctx, !o.routing.Rules.ExcludeReferrers, graph.Selector{}); err != nil {
		return err
	}
	verifier, err := o.verify.Value()
	if err != nil {
		return err
	}
	defer verifier.Close()
	from, err := o.open(ctx, console)
	if err != nil {
		return err
	}
	defer from.Close()
	var restore *bundle.Restore
	isPlain := !o.routing.Applies(from)
	if isPlain {
		restore, err = o.routing.Whole(ctx, from, o.input)
	} else {
		restore, err = o.routing.Route(ctx, from, o.target.Opener())
	}
	if err != nil {
		return err
	}
	opts := mirror.Options{To: o.target.Opener(), ReachOf: registry.ReachOf, DryRun: o.dryRun, Scrutiny: transfer.CheckBlobs, Verifier: verifier}
	if opts.OwnTags, err = o.target.TagsReferrers(); err != nil {
		return err
	}
	// The lines of oras cannot tell of a tag that was kept, skipped or refused.
	rules := o.routing.Rules
	takesAll := !rules.NoClobber && len(rules.Platforms)+len(rules.Gate.Require) == 0 && verifier == nil
	if isPlain && takesAll && !o.format.IsData() {
		return o.showAsOras(ctx, console, from, restore.Pairs[0], opts, start)
	}
	return o.showAsSync(ctx, console, restore, opts)
}

func (o *restoreOptions) open(ctx context.Context, console *display.Console) (*layout.Layout, error) {
	if o.input == stream {
		if err := o.target.LeaveStdin("the archive"); err != nil {
			return nil, err
		}
	}
	return bundle.Open(ctx, o.input, console.Stdin(), int64(o.target.UnpackLimit))
}

// showAsSync restores, and prints what sync prints.
func (o *restoreOptions) showAsSync(ctx context.Context, console *display.Console, restore *bundle.Restore, opts mirror.Options) error {
	stop := func() {}
	if !o.dryRun {
		opts.Progress, opts.Counted, stop = console.Overall(o.format.IsData())
	}
	if !o.format.IsData() {
		opts.Finished = console.Mirrored
	}
	report, err := mirror.Sync(ctx, restore.Pairs, opts)
	stop()
	if o.format.IsData() { // after an interrupt too
		err = cmp.Or(err, option.Show(console, o.format, restoreResult{o.dryRun, restore.Mappings(report), report}))
	} else if err == nil {
		console.MirrorSummary(report, o.dryRun)
	}
	return cmp.Or(err, failureOf(report))
}

// showAsOras restores a plain backup, and prints what oras prints.
func (o *restoreOptions) showAsOras(ctx context.Context, console *display.Console, from *layout.Layout, pair mirror.Pair, opts mirror.Options, start time.Time) error {
	tags, err := bundle.TagsToRestore(ctx, pair)
	if err != nil {
		return err
	}
	if size, isArchive := from.ArchiveSize(); isArchive {
		console.Linef("Loaded backup archive: %s (%s)", o.input, display.ArchiveSize(size))
	}
	console.Linef("Found %d tag(s) in the backup: %s", len(tags), strings.Join(tags, ", "))
	verb, stop := "Pushed", func() {}
	if o.dryRun {
		// These lines say nothing of the target, and oras does not ask it.
		verb, pair.To = "Dry run: would push", layout.Empty(pair.Target.Path())
	} else {
		opts.Progress, stop = console.Progress(display.Restoring, false)
	}
	report, err := mirror.Sync(ctx, []mirror.Pair{pair}, opts)
	stop()
	if err != nil {
		return err
	}
	arrived := slices.DeleteFunc(slices.Clone(report.Tags), func(r mirror.Result) bool { return r.Err != nil })
	failure := failureOf(report)
	count := showTags(console.Linef, verb, tags, arrived, failure == nil)
	switch {
	case failure != nil:
		return failure
	case o.dryRun:
		console.Linef("Dry run complete: %d tag(s) would be restored to %q (no data pushed)", count, pair.Target.Path())
	default:
		console.Linef("Successfully restored %d tag(s) to %q in %s", count, pair.Target.Path(), display.Duration(time.Since(start)))
	}
	return nil
}

// failureOf returns the error of a restore, or nil.
func failureOf(report *mirror.Report) error {
	failure := report.Failures()
	if failure != nil && len(report.Repositories) == 0 && report.Count(mirror.Failed) == 0 && report.Count(mirror.Copied) > 0 {
		return fmt.Errorf("the tags are restored, but of the images without a tag, %w", failure)
	}
	return cmp.Or(failure, report.Lost())
}
