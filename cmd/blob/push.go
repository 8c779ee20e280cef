package blob

import (
	"context"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type pushOptions struct {
	target     option.Target
	descriptor option.Descriptor
	mediaType  string
	size       int64
}

func newPush(console *display.Console) *cobra.Command {
	var o pushOptions
	cmd := &cobra.Command{
		Use:   "push NAME[@DIGEST] FILE",
		Short: "Push a file as a blob; a FILE of - reads standard input",
		Example: `  # Push a blob and print its descriptor
  affix blob push localhost:5000/app app.bin --descriptor`,
		Args: option.Args(2, 2, "a reference and a file"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0], args[1]) },
	}
	o.target.Bind(cmd)
	o.target.BindUploads()
	o.descriptor.Bind(cmd)
	cmd.Flags().StringVar(&o.mediaType, "media-type", ocispec.MediaTypeImageLayer, "media `type` to put in the descriptor")
	cmd.Flags().Int64Var(&o.size, "size", -1, "fail unless the blob has this many bytes")
	return cmd
}

func (o *pushOptions) run(ctx context.Context, console *display.Console, name, path string) error {
	ref, err := o.target.Parse(name)
	if err == nil && path == files.Stdin {
		err = o.target.LeaveStdin("the blob")
	}
	if err != nil {
		return err
	}
	loader := files.Loader{Stdin: console.Stdin()}
	defer loader.Close()
	blob, err := loader.Content(ctx, path)
	if err != nil {
		return err
	}
	if o.size >= 0 && o.size != blob.Size {
		return fault.Check.Errorf("size mismatch: %s has %d bytes, not %d", path, blob.Size, o.size)
	}
	s, err := o.target.Opener().Open(ctx, ref, store.Create)
	if err != nil {
		return err
	}
	defer s.Close()
	report, stop := console.Progress(display.Uploading, o.descriptor.Wanted)
	defer stop()
	blob.MediaType, blob.Progress = o.mediaType, report
	desc, err := artifact.PushBlob(ctx, s, blob, ref.Digest)
	if err != nil {
		return err
	}
	stop()
	if o.descriptor.Wanted {
		return o.descriptor.Show(console, desc)
	}
	console.Linef("Pushed: %s", display.Named(ref))
	console.Linef("Digest: %s", desc.Digest)
	return nil
}
