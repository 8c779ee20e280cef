package blob

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type fetchOptions struct {
	target     option.Target
	descriptor option.Descriptor
	output     string
}

func newFetch(console *display.Console) *cobra.Command {
	var o fetchOptions
	cmd := &cobra.Command{
		Use:     "fetch NAME@DIGEST {--output FILE|--descriptor}",
		Aliases: []string{"get"},
		Short:   "Fetch a blob or its descriptor",
		Example: `  # Save a blob
  affix blob fetch localhost:5000/app@sha256:44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a -o empty.json`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.descriptor.Bind(cmd)
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "`file` to write the blob to, or - for standard output")
	return cmd
}

func (o *fetchOptions) run(ctx context.Context, console *display.Console, name string) error {
	if o.output == "" && !o.descriptor.Wanted {
		return fault.Usage.Errorf("give --output or --descriptor")
	}
	if err := o.descriptor.CheckOutput(o.output); err != nil {
		return err
	}
	if ref, err := o.target.ParseOne(name); err != nil || ref.Digest == "" {
		return cmp.Or(err, needDigest(ref))
	}
	s, ref, err := o.target.Opener().OpenCached(ctx, name)
	if err != nil {
		return err
	}
	defer s.Close()
	desc, err := describe(ctx, s, ref)
	if err != nil {
		return err
	}
	report, stop := console.Progress(display.Downloading, true)
	defer stop()
	if o.output == "-" {
		err = files.WriteTo(ctx, store.BlobIn(s, desc), console, report)
	} else if o.output != "" {
		err = files.SaveAs(ctx, store.BlobIn(s, desc), o.output, report)
	}
	if err != nil || !o.descriptor.Wanted {
		return err
	}
	stop()
	return o.descriptor.Show(console, desc)
}
