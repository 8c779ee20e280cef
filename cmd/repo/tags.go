package repo

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

type tagsOptions struct {
	target option.Target
	format option.Format
	filter store.TagFilter
}

type tagsResult struct {
	Tags []string `json:"tags"`
}

func newTags(console *display.Console) *cobra.Command {
	var o tagsOptions
	cmd := &cobra.Command{
		Use:     "tags NAME[:TAG|@DIGEST]",
		Aliases: []string{"show-tags"},
		Short:   "List the tags of a repository, or of one manifest",
		Example: `  # List the tags that people chose
  affix repo tags localhost:5000/app --exclude-digest-tags

  # List every tag of the manifest that v1 names
  affix repo tags localhost:5000/app:v1`,
		Args: option.Args(1, 1, "one repository"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().StringVar(&o.filter.After, "last", "", "start after this `tag`")
	cmd.Flags().BoolVar(&o.filter.UserTags, "exclude-digest-tags", false, "leave out the tags that list or hold attachments, such as sha256-<hex>.sig")
	return cmd
}

func (o *tagsOptions) run(ctx context.Context, console *display.Console, name string) error {
	ref, err := o.target.Parse(name)
	if err != nil {
		return err
	}
	o.filter.SameAs = ref.Name()
	// Such a layout may hold several repositories, under tags that are whole image names.
	if o.target.LayoutPath != "" && strings.Contains(name, "/") {
		image, err := reference.ParseRegistry(name)
		if err != nil {
			return err
		}
		if image.Name() == "" {
			o.filter.Prefix, o.filter.SameAs = image.Path()+":", ""
			ref.Within = "" // as in oras, a repository that is not there has no tags, and is no error
		}
	}
	s, err := o.target.Opener().Open(ctx, ref, store.Read)
	if err != nil {
		return err
	}
	defer s.Close()
	tags, err := o.list(ctx, s)
	if err != nil {
		return err
	}
	if o.format.IsData() {
		return option.Show(console, o.format, tagsResult{tags})
	}
	console.Lines(tags)
	return nil
}

// list shows the tags of a whole bundle as full references, repository by repository.
func (o *tagsOptions) list(ctx context.Context, s store.Store) ([]string, error) {
	if l, isLayout := s.(*layout.Layout); isLayout && o.filter.Prefix != "" {
		repository := reference.CanonicalName(strings.TrimSuffix(o.filter.Prefix, ":"))
		if known, _ := l.Repositories(); slices.Contains(known, repository) {
			s, o.filter.Prefix = l.Repository(repository), ""
		}
	}
	parts, err := connect.Parts(s)
	if err != nil {
		return nil, err
	}
	if o.filter.SameAs != "" || o.filter.Prefix != "" || parts[0].Prefix() == "" {
		return store.ListTags(ctx, s, o.filter)
	}
	names := []string{}
	for _, part := range parts {
		tags, err := store.ListTags(ctx, part, store.TagFilter{UserTags: o.filter.UserTags})
		if err != nil {
			return nil, err
		}
		for _, tag := range tags {
			if part.Prefix()+tag > o.filter.After {
				names = append(names, part.Prefix()+tag)
			}
		}
	}
	slices.Sort(names)
	return names, nil
}
