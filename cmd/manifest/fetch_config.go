package manifest

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

// maxConfigSize bounds a config that is printed. One that is saved has no bound.
const maxConfigSize = 32 << 20

type fetchConfigOptions struct {
	target     option.Target
	platform   option.Platform
	descriptor option.Descriptor
	output     string
}

func newFetchConfig(console *display.Console) *cobra.Command {
	var o fetchConfigOptions
	cmd := &cobra.Command{
		Use:     "fetch-config NAME{:TAG|@DIGEST}",
		Aliases: []string{"get-config"},
		Short:   "Print the config of a manifest",
		Example: `  # Print the config of one platform, indented
  affix manifest fetch-config localhost:5000/app:multi --platform linux/amd64 --pretty`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.platform.Bind(cmd)
	o.descriptor.Bind(cmd)
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "`file` to write the config to, or - for standard output")
	return cmd
}

func (o *fetchConfigOptions) run(ctx context.Context, console *display.Console, name string) error {
	if err := o.descriptor.CheckOutput(o.output); err != nil {
		return err
	}
	s, ref, err := o.target.Opener().OpenCached(ctx, name)
	if err != nil {
		return err
	}
	defer s.Close()
	m, err := graph.Find(ctx, s, ref.Name(), o.platform.One())
	if err != nil {
		return err
	}
	if m.Config == nil {
		return fault.NotFound.Errorf("a manifest of the type %s has no config", m.MediaType)
	}
	config := store.BlobIn(s, *m.Config)
	if o.output != "" && o.output != "-" {
		if err := files.SaveAs(ctx, config, o.output, nil); err != nil || !o.descriptor.Wanted {
			return err
		}
	}
	if o.descriptor.Wanted {
		return o.descriptor.Show(console, *m.Config)
	}
	data, err := config.Bytes(ctx, maxConfigSize)
	if err != nil {
		return err
	}
	return console.JSON(data, o.descriptor.Pretty)
}
