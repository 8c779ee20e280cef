// Package backup is the backup and restore commands.
package backup

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/transfer"
)

type options struct {
	target option.Target
	output string
	copy   transfer.Options
}

// New returns the backup command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "backup NAME[:TAG[,TAG...]] --output PATH",
		Short: "Save tags of a repository to an image layout or tar archive",
		Long:  "Without tags, all are saved. A directory is added to and mended, and an archive\nis replaced.",
		Example: `  # Save every tag, with what is attached, to an archive
  affix backup localhost:5000/app --include-referrers --output app.tar`,
		Args: option.Args(1, 1, "one repository"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrers()
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "`path` of a directory, or of an archive if it ends in .tar, .tar.gz, .tgz or .tar.zst")
	cmd.Flags().BoolVar(&o.copy.Recursive, "include-referrers", false, "also save signatures, SBOMs and all other attachments")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	return cmd
}

// parseTags reads a repository with any number of tags, and checks the path of its backup.
func parseTags(target *option.Target, name, path string) (reference.Reference, error) {
	ref, err := target.Parse(name)
	switch {
	case err != nil:
	case ref.Digest != "":
		err = fault.Usage.Errorf("a backup holds tags, and %q has a digest; use affix copy", name)
	case path == "":
		err = fault.Usage.Errorf("the path of the backup is empty")
	}
	return ref, err
}

func (o *options) run(ctx context.Context, console *display.Console, name string) error {
	start := time.Now()
	ref, err := parseTags(&o.target, name, o.output)
	if err != nil {
		return err
	}
	from, err := o.target.Open(ctx, ref, store.Read)
	if err != nil {
		return err
	}
	defer from.Close()
	selection, err := transfer.Select(ctx, from, ref.Tags, false)
	if err != nil {
		return err
	}
	tags := selection.Tags()
	console.Linef("Found %d tag(s) in %s: %s", len(tags), ref.Path(), strings.Join(tags, ", "))
	fill := func(to store.Store) error {
		report, stop := console.Progress(display.BackingUp, false)
		o.copy.Progress, o.copy.Scrutiny = report, transfer.CheckBlobs
		copied, _, err := transfer.CopySelection(ctx, from, to, selection, o.copy)
		stop()
		if err != nil {
			return err
		}
		for i, tag := range tags {
			console.Linef("Pulled tag %s with %d referrer(s)", tag, copied[i].Attachments)
		}
		return nil
	}
	if err := o.write(ctx, console, fill); err != nil {
		return err
	}
	console.Linef("Successfully backed up %d tag(s) from %q to %q in %s.", len(tags), ref.Path(), o.output, display.Duration(time.Since(start)))
	return nil
}

func (o *options) write(ctx context.Context, console *display.Console, fill func(store.Store) error) error {
	if _, isArchive := layout.ArchiveFormat(o.output); !isArchive {
		to, err := layout.Open(ctx, o.output, layout.Options{Access: store.Create, Download: download.ToFile})
		if err != nil {
			return err
		}
		defer to.Close()
		return fill(to)
	}
	size, err := layout.WriteArchive(ctx, o.output, func(to store.Store) error {
		err := fill(to)
		if err == nil {
			console.Linef("Exporting to %s", o.output)
		}
		return err
	})
	if err == nil {
		console.Linef("Exported to %s (%s)", o.output, display.ArchiveSize(size))
	}
	return err
}
