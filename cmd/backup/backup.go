// Package backup is the backup and restore commands.
package backup

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/bundle"
	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

const stream = bundle.Stream

type options struct {
	target          option.Target
	tags            option.TagFilter
	platforms       option.Platform
	output          string
	lists           []string
	defaultRegistry string
	base            string
	fullReference   bool
	take            bundle.Options

	// inCatalog is true of the repositories that only a wildcard has named.
	inCatalog map[string]bool
	// stdout is set if the archive goes there.
	stdout io.Writer
}

// New returns the backup command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "backup {NAME[:TAG[,TAG...]][@DIGEST]...|PREFIX/*|--list FILE} --output PATH",
		Short: "Save images to an image layout or tar archive",
		Long: `A name without a tag saves all tags. Images of several repositories make a
bundle: one layout that names each image in full, and stores each blob once.
A directory is added to and repaired, and an archive is replaced.`,
		Example: `  # Save every tag, with what is attached, to an archive
  affix backup localhost:5000/app --include-referrers --output app.tar

  # Save the images of a list in a bundle, and later only what is new
  echo localhost:5000/app:v1 >images.txt
  affix backup --list images.txt --include-referrers -o site.tar.zst
  affix backup --list images.txt --include-referrers -o may.tar.zst --base site.tar.zst`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("list") {
				return nil
			}
			return option.Args(1, -1, "at least one repository, or --list")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd, console, args) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrers()
	option.BindUnpackLimit(cmd, &o.target.UnpackLimit)
	o.tags.Bind(cmd)
	o.platforms.BindSeveral(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&o.output, "output", "o", "", "`path` of a directory, of an archive if it ends in .tar, .tar.gz, .tgz or .tar.zst, or - for a tar on standard output")
	flags.BoolVar(&o.take.Recursive, "include-referrers", false, "also save signatures, SBOMs and all other attachments")
	flags.StringArrayVar(&o.lists, "list", nil, "`file` of references, Kubernetes objects or Compose services, or - for standard input; repeat it for several")
	flags.StringVar(&o.defaultRegistry, "default-registry", "", "`registry` for names that have none, such as docker.io")
	flags.StringVar(&o.base, "base", "", "leave out the blobs of this earlier `bundle`")
	flags.BoolVar(&o.fullReference, "full-reference", false, "make a bundle even of one repository")
	cobra.CheckErr(cmd.MarkFlagRequired("output"))
	return cmd
}

func (o *options) run(cmd *cobra.Command, console *display.Console, args []string) error {
	for _, name := range []string{"output", "base"} {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return fault.Usage.Errorf("the path of --%s is empty", name)
		}
	}
	var err error
	if o.output == stream {
		o.stdout, err = console.TakeStdout()
		if err != nil {
			return err
		}
	}
	refs, err := o.references(cmd.Context(), cmd.InOrStdin(), args)
	if err != nil {
		return err
	}
	for _, ref := range refs {
		ref.Tell(cmd.Context())
	}
	requests, err := bundle.Requests(refs)
	if err = cmp.Or(err, o.target.CheckOneRegistry(refs)); err != nil {
		return err
	}
	for _, request := range requests {
		request.InCatalog = o.inCatalog[request.Source.Path()]
	}
	o.take.Filter, o.take.Platforms = o.tags.Value(cmd.Context()), o.platforms.List
	isBundle := len(requests) > 1 || len(o.inCatalog) > 0 || o.fullReference || len(o.lists) > 0 || o.base != ""
	if isBundle && slices.ContainsFunc(refs, func(ref reference.Reference) bool { return ref.Layout != "" }) {
		return fault.Usage.Errorf("a bundle names each image by its registry, so it cannot be made from a layout")
	}
	if (len(refs) > 1 || len(o.inCatalog) > 0 || len(o.lists) > 0) && !o.take.Recursive {
		notice.Infof(cmd.Context(), "signatures and other attachments stay behind; add --include-referrers to save them too")
	}
	if isBundle {
		return o.saveBundle(cmd.Context(), console, requests)
	}
	return o.saveRepository(cmd.Context(), console, requests[0])
}

func (o *options) isArchive() bool {
	_, isArchive := layout.ArchiveFormat(o.output)
	return isArchive || o.output == stream
}

// write returns the size of the archive, or zero for a directory.
func (o *options) write(ctx context.Context, draft *layout.Draft, report progress.Func) (size int64, err error) {
	switch {
	case o.output == stream:
		return draft.WriteTar(ctx, o.stdout, compression.None, report)
	case o.isArchive():
		return draft.WriteFile(ctx, o.output, report)
	}
	to, err := o.target.Opener().OpenLayout(ctx, o.output, store.Create)
	if err != nil {
		return 0, err
	}
	defer to.Close()
	return 0, to.Add(ctx, draft, report)
}
