package manifest

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type pushOptions struct {
	target     option.Target
	descriptor option.Descriptor
	mediaType  string
	strict     bool
}

func newPush(console *display.Console) *cobra.Command {
	var o pushOptions
	cmd := &cobra.Command{
		Use:   "push NAME[:TAG[,TAG...]|@DIGEST] FILE",
		Short: "Push a manifest as it is",
		Long: `A manifest with a subject is listed as its referrer; the subject need not exist.
An artifact manifest that the registry refuses is converted to an image manifest,
which changes its digest. A FILE of - reads standard input.`,
		Example: `  # Push a manifest under two tags
  affix manifest push localhost:5000/app:a,b manifest.json

  # Push exactly these bytes and touch nothing else
  cat manifest.json | affix manifest push localhost:5000/app - --strict`,
		Args: option.Args(2, 2, "a reference and a file"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0], args[1]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.descriptor.Bind(cmd)
	cmd.Flags().StringVar(&o.mediaType, "media-type", "", "media `type` of a manifest that has no mediaType field")
	cmd.Flags().BoolVar(&o.strict, "strict", false, "never convert the manifest, and update no referrers tag")
	option.Suggest(cmd, "media-type", oci.ManifestTypes...)
	return cmd
}

func (o *pushOptions) run(ctx context.Context, console *display.Console, name, path string) error {
	ref, err := o.target.ParseDestination(name)
	if err == nil && path == files.Stdin {
		err = o.target.LeaveStdin("the manifest")
	}
	if err != nil {
		return err
	}
	// UTF-16 takes twice the bytes of what is pushed.
	data, err := files.ReadSmall(path, console.Stdin(), 2*oci.MaxManifestSize+2)
	if err != nil {
		return err
	}
	m, err := artifact.ReadManifest(ctx, data, o.mediaType, ref.Digest)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if o.strict {
		o.target.LeaveListsAlone()
	}
	s, err := o.target.Opener().Open(ctx, ref, store.Create)
	if err != nil {
		return err
	}
	defer s.Close()
	report, stop := console.Progress(display.Uploading, o.descriptor.Wanted)
	defer stop()
	m, err = artifact.PushManifest(ctx, s, m, artifact.ManifestOptions{Tags: ref.Tags, KeepDigest: ref.Digest != "", Strict: o.strict, Progress: report})
	if err != nil {
		return err
	}
	stop()
	if o.descriptor.Wanted {
		return o.descriptor.Show(console, m.Descriptor)
	}
	console.Linef("Pushed: %s", display.Named(ref))
	console.Tagged(ref.Tags)
	console.Linef("Digest: %s", m.Digest)
	return nil
}
