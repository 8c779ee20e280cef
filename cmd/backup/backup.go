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
	"github.com/affix-oci/affix/internal/graph"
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
	gate            option.Gate
	verify          option.Verify
	format          option.Format
	dryRun          bool
	output          string
	lists           []string
	defaultRegistry string
	base            string
	fullReference   bool
	take            bundle.Options

	// inCatalog is true of the repositories that only a wildcard has named.
	inCatalog map[string]bool
	report    bundle.Report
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
  affix backup --list images.txt --include-referrers -o may.tar.zst --base site.tar.zst

  # See which images a Compose file names, and how large their bundle would be
  echo 'services: {app: {image: "localhost:5000/app:v1"}}' | affix backup --list - --dry-run`,
		Args: func(cmd *cobra.Command, args []string) error {
			if !o.dryRun {
				cobra.CheckErr(cmd.MarkFlagRequired("output"))
			}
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
	o.gate.Bind(cmd)
	o.verify.Bind(cmd)
	o.format.Bind(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&o.output, "output", "o", "", "`path` of a directory, of an archive if it ends in .tar, .tar.gz, .tgz or .tar.zst, or - for a tar on standard output")
	flags.BoolVar(&o.take.Recursive, "include-referrers", false, "also save signatures, SBOMs and all other attachments")
	flags.StringArrayVar(&o.lists, "list", nil, "`file` of references, Kubernetes objects or Compose services, or - for standard input; repeat it for several")
	flags.StringVar(&o.defaultRegistry, "default-registry", "", "`registry` for names that have none, such as docker.io")
	flags.StringVar(&o.base, "base", "", "leave out the blobs of this earlier `bundle`")
	flags.BoolVar(&o.fullReference, "full-reference", false, "make a bundle even of one repository")
	flags.BoolVar(&o.dryRun, "dry-run", false, "list the images with their digests and the size of the file, and write nothing")
	return cmd
}

func (o *options) run(cmd *cobra.Command, console *display.Console, args []string) error {
	for _, name := range []string{"output", "base"} {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return fault.Usage.Errorf("the path of --%s is empty", name)
		}
	}
	var err error
	if o.output == stream && !o.dryRun {
		if o.format.IsData() {
			return fault.Usage.Errorf("--format and --output - both need standard output")
		}
		if o.stdout, err = console.TakeStdout(); err != nil {
			return err
		}
	}
	if o.take.Gate, err = o.gate.Value(cmd.Context(), o.take.Recursive, graph.Selector{}); err != nil {
		return err
	}
	if o.take.Verifier, err = o.verify.Value(); err != nil {
		return err
	}
	defer o.take.Verifier.Close()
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
	isFromLayout := slices.ContainsFunc(refs, func(ref reference.Reference) bool { return ref.Layout != "" })
	if !isBundle && !isFromLayout && !o.isArchive() {
		isBundle = bundle.IsAt(cmd.Context(), o.output) // an entry without a repository would be lost in it
	}
	if isBundle && isFromLayout {
		return fault.Usage.Errorf("a bundle names each image by its registry, so it cannot be made from a layout")
	}
	if (len(refs) > 1 || len(o.inCatalog) > 0 || len(o.lists) > 0) && !o.take.Recursive {
		notice.Infof(cmd.Context(), "signatures and other attachments stay behind; add --include-referrers to save them too")
	}
	o.report = bundle.Report{DryRun: o.dryRun, Output: o.output, Images: []bundle.Item{}}
	if isBundle {
		err = o.saveBundle(cmd.Context(), console, requests)
	} else {
		err = o.saveRepository(cmd.Context(), console, requests[0])
	}
	if o.format.IsData() { // after a failure too
		return cmp.Or(err, option.Show(console, o.format, o.report))
	}
	if o.dryRun && err == nil {
		format, _ := layout.ArchiveFormat(o.output)
		console.BackupPlan(o.report, format != compression.None)
	}
	return err
}

type lineFunc func(format string, args ...any)

// lines returns what prints the status lines. A dry run and a data format have none.
func (o *options) lines(console *display.Console) lineFunc {
	if o.dryRun || o.format.IsData() {
		return func(string, ...any) {}
	}
	return console.Linef
}

// record puts the images in the report.
func (o *options) record(saved *bundle.Saved, areWritten bool) {
	status := bundle.ItemFound
	if areWritten && !o.dryRun {
		status = bundle.ItemSaved
	}
	o.report.Add(saved, status)
}

// isArchive is true also of a dry run that names no output.
func (o *options) isArchive() bool {
	_, isArchive := layout.ArchiveFormat(o.output)
	return isArchive || o.output == stream || o.output == ""
}

// write returns the size of the archive, or zero for a directory. A dry run only measures.
func (o *options) write(ctx context.Context, draft *layout.Draft, report progress.Func) (size int64, err error) {
	switch {
	case o.dryRun:
		return draft.TarSize(), nil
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
