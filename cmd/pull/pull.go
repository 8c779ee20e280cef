// Package pull is the pull command.
package pull

import (
	"context"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
)

type options struct {
	target   option.Target
	platform option.Platform
	selector option.Selector
	format   option.Format
	config   string
	pull     artifact.PullOptions
}

type result struct {
	Reference string            `json:"reference"`
	Files     []file            `json:"files"`
	Referrers []display.Content `json:"referrers,omitempty"`
}

type file struct {
	Path string `json:"path"`
	display.Content
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "pull NAME{:TAG|@DIGEST}",
		Short: "Pull the files of an artifact, or of what is attached to it",
		Long: `Files are verified before any is put in place, so a failed pull changes nothing.
If you run it again, it resumes downloads and skips files that are up to date.
With --artifact-type, --annotation, --older-than or --latest, the matching
referrer is pulled instead of its subject.`,
		Example: `  # Pull into a directory
  affix pull localhost:5000/app:v1 -o out

  # Write the newest SBOM to standard output
  affix pull localhost:5000/app:v1 --artifact-type sbom --latest -o -

  # Do the same, and open the SBOM if it is inside an attestation
  affix pull localhost:5000/app:v1 --artifact-type sbom --latest --predicate -o -

  # Pull every referrer, each into a folder of its own
  affix pull localhost:5000/app:v1 --all-referrers -o attachments

  # Pull one file from an image layout
  affix pull --oci-layout layout:v1 --file app.bin --output-file out/app`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrers()
	o.target.BindReferrersRepo()
	o.platform.Bind(cmd)
	o.selector.BindLatest(cmd)
	o.format.Bind(cmd)
	flags := cmd.Flags()
	flags.StringVarP(&o.pull.Save.Dir, "output", "o", ".", "`directory` to pull into, or - to write a single file to standard output")
	flags.BoolVarP(&o.pull.Save.KeepExisting, "keep-old-files", "k", false, "fail rather than replace a file")
	flags.BoolVarP(&o.pull.Save.AllowOutside, "allow-path-traversal", "T", false, "allow names and links that lead outside the directory")
	flags.Var(&o.target.UnpackLimit, "max-unpack-size", "size limit for unpacking one directory or compressed layout (default 1GiB or 100 times its size, whichever is more)")
	flags.StringVar(&o.config, "config", "", "also save the config as `file[:type]`, if it has that type")
	flags.BoolVar(&o.pull.IncludeSubject, "include-subject", false, "also pull the subject, and its subject in turn")
	flags.BoolVar(&o.pull.AllReferrers, "all-referrers", false, "pull every matching referrer, each into a folder named by its digest")
	flags.StringArrayVar(&o.pull.Names, "file", nil, "pull only the file with this `name` or digest")
	flags.BoolVar(&o.pull.Untitled, "include-untitled", false, "also pull layers without a title, named by their digest")
	flags.StringArrayVar(&o.pull.MediaTypes, "media-type", nil, "pull only the layers of this `type`, with a title or without")
	flags.BoolVar(&o.pull.Predicate, "predicate", false, "open an attestation, and save the document inside it; exit 6 unless it names the subject")
	flags.StringVar(&o.pull.File, "output-file", "", "save a single file at this `path`, whatever its name")
	option.Choosing.Mark(cmd, "file", "media-type", "include-untitled", "include-subject", "all-referrers")
	option.Exclusive(cmd, "output-file", "output")
	option.Exclusive(cmd, "output-file", "config")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, name string) error {
	if o.config != "" && files.SplitArgument(o.config).Path == "" {
		return fault.Usage.Errorf("--config %q names no file", o.config)
	}
	if o.pull.Save.Dir == "-" || o.pull.File == "-" {
		o.pull.Stream = console
		if o.format.IsData() {
			return fault.Usage.Errorf("--format and --output - both need standard output")
		}
	}
	s, ref, err := o.target.Opener().OpenCached(ctx, name)
	if err != nil {
		return err
	}
	defer s.Close()
	report, stop := console.Progress(display.Downloading, o.format.IsData() || o.pull.Stream != nil)
	defer stop()
	o.pull.Platform, o.pull.Selector, o.pull.Config = o.platform.One(), o.selector.Value(), files.SplitArgument(o.config)
	o.pull.Save.Progress, o.pull.Save.UnpackLimit = report, int64(o.target.UnpackLimit)
	pulled, err := artifact.Pull(ctx, s, ref.Name(), o.pull)
	if err != nil || o.pull.Stream != nil {
		return err
	}
	stop()
	switch {
	case o.format.IsData():
		return o.showData(console, ref, pulled)
	case pulled.SkippedUntitled:
		console.Linef(`Skipped pulling layers without file name in "org.opencontainers.image.title"`)
		console.Linef("Use --include-untitled to pull all layers.")
	default:
		console.Linef("Pulled %s", display.Named(ref))
		console.Linef("Digest: %s", pulled.Root.Digest)
	}
	return nil
}

func (o *options) showData(console *display.Console, ref reference.Reference, pulled artifact.Pulled) error {
	r := result{Reference: ref.At(pulled.Root.Digest), Files: []file{}}
	for _, f := range pulled.Files {
		path, err := o.pull.Save.Path(f.Name)
		if err != nil {
			return err
		}
		if files.IsDirectory(f.Descriptor) && o.pull.File == "" {
			path += string(filepath.Separator)
		}
		r.Files = append(r.Files, file{path, display.Describe(ref, f.Descriptor)})
	}
	for _, referrer := range pulled.Referrers {
		r.Referrers = append(r.Referrers, display.Describe(ref, referrer))
	}
	return option.Show(console, o.format, r)
}
