// Package tag is the tag command.
package tag

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
)

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var target option.Target
	var remove bool
	cmd := &cobra.Command{
		Use:   "tag NAME{:TAG|@DIGEST} {NEW_TAG...|--delete}",
		Short: "Add tags to a manifest, or remove one",
		Example: `  # Add two tags
  affix tag localhost:5000/app:v1 stable latest

  # Remove a tag and keep its manifest
  affix tag --delete localhost:5000/app:stable`,
		Args: func(cmd *cobra.Command, args []string) error {
			if remove {
				return option.Args(1, 1, "one reference with --delete")(cmd, args)
			}
			return option.Args(2, -1, "a reference and new tags")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if remove {
				return untag(cmd.Context(), console, &target, args[0])
			}
			return tag(cmd.Context(), console, &target, args[0], args[1:])
		},
	}
	target.Bind(cmd)
	cmd.Flags().BoolVar(&remove, "delete", false, "remove the tag and keep its manifest")
	return cmd
}

func tag(ctx context.Context, console *display.Console, target *option.Target, name string, typed []string) error {
	ref, err := target.ParseImage(name)
	if err != nil {
		return err
	}
	s, ref, err := target.Opener().OpenImage(ctx, ref, store.Write)
	if err != nil {
		return err
	}
	defer s.Close()
	tags, err := ref.NewTags(typed)
	if err != nil {
		return err
	}
	m, err := artifact.Tag(ctx, s, ref.Name(), tags)
	if err != nil {
		return err
	}
	console.Linef("Tagging %s", display.NamedAt(ref, m.Digest))
	for _, tag := range typed {
		console.Linef("Tagged %s", tag)
	}
	return nil
}

func untag(ctx context.Context, console *display.Console, target *option.Target, name string) error {
	s, ref, err := target.Opener().OpenOne(ctx, name, store.Write)
	if err != nil {
		return err
	}
	defer s.Close()
	if ref.Digest != "" {
		return fault.Usage.Errorf("--delete takes a tag; to delete a manifest, use affix manifest delete")
	}
	if err := removal.Untag(ctx, s, ref.Name()); err != nil {
		return err
	}
	console.Linef("Untagged %s", display.Named(ref))
	return nil
}
