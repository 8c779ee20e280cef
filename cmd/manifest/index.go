package manifest

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

// indexOptions is what creating and updating an index share.
type indexOptions struct {
	target       option.Target
	json         option.Descriptor
	artifactType string
	output       string
	edit         artifact.IndexEdit
}

func (o *indexOptions) bind(cmd *cobra.Command) {
	o.target.Bind(cmd)
	o.json.BindPretty(cmd)
	cmd.Flags().StringVar(&o.artifactType, "artifact-type", "", "artifact `type` of the index")
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "write the index to this `file`, or - for standard output, and push nothing")
}

func newIndexCreate(console *display.Console) *cobra.Command {
	var o indexOptions
	var annotations []string
	cmd := &cobra.Command{
		Use:     "create NAME[:TAG[,TAG...]] [TAG|DIGEST...]",
		Aliases: []string{"pack"},
		Short:   "Create an index of manifests in the same repository",
		Example: `  # Make an index of two platforms
  affix manifest index create localhost:5000/app:multi amd64 arm64`,
		Args: option.Args(1, -1, "a reference and the manifests to list"),
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := o.target.ParseDestination(args[0])
			if err != nil {
				return err
			}
			if o.edit.Annotations, err = option.ParseAnnotations(annotations); err != nil {
				return err
			}
			o.edit.Add, o.edit.Type = args[1:], &o.artifactType
			return o.run(cmd.Context(), console, ref, "", ref.Tags)
		},
	}
	o.bind(cmd)
	cmd.Flags().StringArrayVarP(&annotations, "annotation", "a", nil, "`key=value` annotation of the index")
	return cmd
}

func newIndexUpdate(console *display.Console) *cobra.Command {
	var o indexOptions
	var remove, tags []string
	cmd := &cobra.Command{
		Use:   "update NAME{:TAG|@DIGEST}",
		Short: "Add to or remove from an index, and push the result",
		Example: `  # Add a manifest, and give the new index one more tag
  affix manifest index update localhost:5000/app:multi --add v1 --tag next`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := o.target.ParseOne(args[0])
			if err != nil {
				return err
			}
			for _, text := range remove {
				d, ok := oci.AsDigest(text)
				if !ok {
					return fault.Usage.Errorf("--remove takes a digest, and %q is not one", text)
				}
				o.edit.Remove = append(o.edit.Remove, d)
			}
			if cmd.Flags().Changed("artifact-type") {
				o.edit.Type = &o.artifactType
			} else if len(o.edit.Add)+len(o.edit.Merge)+len(remove) == 0 {
				console.Linef("Nothing to update as no change is requested")
				return nil
			}
			base := ref.Name()
			ref.Digest = "" // the new index has another
			return o.run(cmd.Context(), console, ref, base, append(ref.Tags, tags...))
		},
	}
	o.bind(cmd)
	flags := cmd.Flags()
	flags.StringArrayVar(&o.edit.Add, "add", nil, "tag or digest of a `manifest` to add")
	flags.StringArrayVar(&o.edit.Merge, "merge", nil, "tag or digest of an `index` whose manifests to add")
	flags.StringArrayVar(&remove, "remove", nil, "`digest` of a manifest to remove")
	flags.StringArrayVar(&tags, "tag", nil, "one more `tag` for the new index")
	return cmd
}

func (o *indexOptions) run(ctx context.Context, console *display.Console, ref reference.Reference, base string, tags []string) error {
	edit := o.edit
	var addErr, mergeErr error
	edit.Add, addErr = ref.Names(edit.Add)
	edit.Merge, mergeErr = ref.Names(edit.Merge)
	tags, err := ref.NewTags(tags)
	if err = cmp.Or(addErr, mergeErr, err); err != nil {
		return err
	}
	access := store.Create
	if o.output != "" {
		access = store.Read
	}
	s, err := o.target.Opener().Open(ctx, ref, access)
	if err != nil {
		return err
	}
	defer s.Close()
	index, err := o.build(ctx, s, base, edit, tags)
	if err != nil {
		return err
	}
	if o.output == "-" {
		return console.JSON(index.Raw, o.json.Pretty)
	}
	console.IndexSteps(base, o.edit, index)
	if o.output != "" {
		err = safefile.Output(o.output, index.Raw)
	} else {
		err = pushIndex(ctx, console, s, ref, index.Manifest, tags)
	}
	if err == nil {
		console.Linef("Digest: %s", index.Digest)
	}
	return err
}

// build makes the index, and meanwhile asks about those of its tags that the edit does not read.
func (o *indexOptions) build(ctx context.Context, s store.Store, base string, edit artifact.IndexEdit, tags []string) (artifact.Edited, error) {
	unread := slices.DeleteFunc(slices.Clone(tags), func(tag string) bool {
		return o.output != "" || tag == base || slices.Contains(edit.Add, tag) || slices.Contains(edit.Merge, tag)
	})
	wait := artifact.ResolveAhead(ctx, s, unread)
	index, err := artifact.EditIndex(ctx, s, base, edit)
	wait(err)
	return index, err
}

func pushIndex(ctx context.Context, console *display.Console, s store.Store, ref reference.Reference, index *oci.Manifest, tags []string) error {
	if err := oci.Verify(cmp.Or(ref.Digest, index.Digest), index.Digest); err != nil {
		return err
	}
	if _, err := artifact.PushManifest(ctx, s, index, artifact.ManifestOptions{Tags: tags}); err != nil {
		return err
	}
	console.Linef("Pushed    %s", display.Named(ref))
	for _, tag := range tags[min(1, len(ref.Tags)):] {
		console.Linef("Tagged %s", tag)
	}
	return nil
}
