package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/transfer"
)

type restoreOptions struct {
	target           option.Target
	input            string
	excludeReferrers bool
	dryRun           bool
}

// NewRestore returns the restore command.
func NewRestore(console *display.Console) *cobra.Command {
	var o restoreOptions
	cmd := &cobra.Command{
		Use:   "restore NAME[:TAG[,TAG...]] --input PATH",
		Short: "Push tags from an image layout or tar archive to a repository",
		Long:  "Without tags, all that the backup holds is restored, untagged images too. What\nis attached comes along, and blobs that the repository has lost are pushed again.",
		Example: `  # Restore every tag
  affix restore localhost:5000/restored --input layout

  # See what restoring one tag would push
  affix restore localhost:5000/restored:v1 --input layout --dry-run`,
		Args: option.Args(1, 1, "one repository"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.target.BindUploads()
	cmd.Flags().StringVar(&o.input, "input", "", "`path` of the layout: a directory or a tar archive")
	cmd.Flags().BoolVar(&o.excludeReferrers, "exclude-referrers", false, "leave out signatures, SBOMs and all other attachments")
	cmd.Flags().BoolVar(&o.dryRun, "dry-run", false, "list what would be pushed, and push nothing")
	cobra.CheckErr(cmd.MarkFlagRequired("input"))
	return cmd
}

func (o *restoreOptions) run(ctx context.Context, console *display.Console, name string) error {
	start := time.Now()
	ref, err := parseTags(&o.target, name, o.input)
	if err != nil {
		return err
	}
	from, err := layout.Open(ctx, o.input, layout.Options{Access: store.Read})
	if err != nil {
		return err
	}
	defer from.Close()
	selection, err := transfer.Select(ctx, from, ref.Tags, o.excludeReferrers)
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
	opts, stop := transfer.Options{Recursive: !o.excludeReferrers, Scrutiny: transfer.CheckBlobs, DryRun: o.dryRun}, func() {}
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
