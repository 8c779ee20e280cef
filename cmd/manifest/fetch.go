package manifest

import (
	"context"
	"encoding/json"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/safefile"
)

type fetchOptions struct {
	target     option.Target
	platform   option.Platform
	descriptor option.Descriptor
	format     option.Format
	output     string
}

type fetchResult struct {
	display.Content
	Manifest json.RawMessage `json:"content"`
}

func newFetch(console *display.Console) *cobra.Command {
	var o fetchOptions
	cmd := &cobra.Command{
		Use:     "fetch NAME{:TAG|@DIGEST}",
		Aliases: []string{"get", "show"},
		Short:   "Print a manifest or its descriptor",
		Example: `  # Print a manifest, indented
  affix manifest fetch localhost:5000/app:v1 --pretty

  # Print the descriptor of one platform
  affix manifest fetch localhost:5000/app:multi --platform linux/amd64 --descriptor`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.platform.Bind(cmd)
	o.descriptor.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "`file` to write the manifest to, or - for standard output")
	cmd.Flags().StringSliceVar(&o.target.Accept, "media-type", nil, "manifest `types` to accept from the registry")
	option.Exclusive(cmd, "format", "descriptor")
	option.Exclusive(cmd, "format", "pretty")
	option.Exclusive(cmd, "media-type", "oci-layout")
	return cmd
}

func (o *fetchOptions) run(ctx context.Context, console *display.Console, name string) error {
	if o.output == "-" && o.format.IsData() {
		return fault.Usage.Errorf("--format and --output - both need standard output")
	}
	if err := o.descriptor.CheckOutput(o.output); err != nil {
		return err
	}
	s, ref, err := o.target.Opener().OpenCached(ctx, name)
	if err != nil {
		return err
	}
	defer s.Close()
	if o.descriptor.Wanted && o.output == "" {
		desc, err := graph.Resolve(ctx, s, ref.Name(), o.platform.One())
		if err != nil {
			return err
		}
		return o.descriptor.Show(console, desc)
	}
	m, err := graph.Find(ctx, s, ref.Name(), o.platform.One())
	if err != nil {
		return err
	}
	toFile := o.output != "" && o.output != "-"
	if toFile {
		if err := safefile.Output(o.output, m.Raw); err != nil {
			return err
		}
	}
	switch {
	case o.format.IsData():
		return option.Show(console, o.format, fetchResult{display.Describe(ref, m.Descriptor), m.Raw})
	case o.descriptor.Wanted:
		return o.descriptor.Show(console, m.Descriptor)
	case toFile:
		return nil
	}
	return console.JSON(m.Raw, o.descriptor.Pretty)
}
