// Package push is the push command.
package push

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type options struct {
	target  option.Target
	packing option.Packing
	format  option.Format
}

type result struct {
	display.Content
	ReferenceAsTags []string      `json:"referenceAsTags"`
	Form            artifact.Form `json:"form"`
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "push NAME[:TAG[,TAG...]] [FILE[:TYPE]...]",
		Short: "Push files and directories as an artifact",
		Long: `The artifact is written in the first form that the registry accepts: an artifact
manifest, an OCI 1.1 image manifest, or a 1.0 image manifest. A FILE of - reads
standard input.`,
		Example: `  # Push a file
  affix push localhost:5000/app:v1 app.bin

  # Push a typed file and a directory under two tags
  affix push localhost:5000/app:v2,latest sbom.json:application/spdx+json docs/

  # Push from a pipe, in the form that every registry can copy
  cat app.bin | affix push localhost:5000/app:v3 - --stdin-name app.bin --compatibility max

  # Push to an image layout and print the digest
  affix push --oci-layout layout:v1 app.bin --format 'go-template={{.digest}}'`,
		Args: option.Args(1, -1, "a reference and files"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0], args[1:]) },
	}
	o.target.Bind(cmd)
	o.target.BindUploads()
	o.packing.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().Bool("force", false, "accepted for oras scripts; it has no effect, since push always checks every blob")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, name string, paths []string) error {
	ref, err := o.target.ParseDestination(name)
	if err != nil {
		return err
	}
	var pushed artifact.Stored
	err = o.packing.Pack(ctx, console, &o.target.Remote, paths, o.format.IsData(), func(ctx context.Context, r artifact.Request) (*oci.Manifest, error) {
		s, err := o.target.Opener().Open(ctx, ref, store.Create)
		if err != nil {
			return nil, err
		}
		defer s.Close()
		pushed, err = artifact.Push(ctx, s, r, ref.Tags, ref.Digest)
		return pushed.Manifest, err
	})
	if err != nil {
		return err
	}
	if o.format.IsData() {
		tags := []string{}
		for _, tag := range slices.Sorted(slices.Values(ref.Tags)) {
			tags = append(tags, ref.Path()+":"+tag)
		}
		return option.Show(console, o.format, result{display.Describe(ref, pushed.Entry()), tags, pushed.Form})
	}
	console.Linef("Pushed %s", display.Named(ref))
	console.Tagged(ref.Tags)
	console.Linef("ArtifactType: %s", pushed.Type())
	console.Linef("Digest: %s", pushed.Digest)
	return nil
}
