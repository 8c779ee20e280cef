// Package discover is the discover command.
package discover

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type options struct {
	target   option.Target
	platform option.Platform
	selector option.Selector
	format   option.Format
	tags     option.TagFilter
	allTags  bool
	order    string
	discover inspect.DiscoverOptions
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	o := options{discover: inspect.DiscoverOptions{TrustLists: true}}
	cmd := &cobra.Command{
		Use:   "discover NAME{:TAG|@DIGEST|[/*] --all-tags}",
		Short: "Show what is attached to an artifact or image",
		Long: `Attachments are shown oldest first. A digest need not exist yet.
--artifact-type holds at every depth; the other filters pick among the direct
referrers, which then show with all that is attached to them.

--require checks presence only. It verifies no signature.`,
		Example: `  # Show the whole tree
  affix discover localhost:5000/app:v1

  # Print the digest of the newest SBOM
  affix discover localhost:5000/app:v1 --artifact-type sbom --latest --format 'go-template={{(first .referrers).digest}}'

  # Exit 6 unless the index and every platform have an SBOM
  affix discover localhost:5000/app:multi --children --require sbom

  # See which kinds of attachment each tag has
  affix discover localhost:5000/app --all-tags

  # Draw the graph for a pull request
  affix discover --oci-layout layout:v1 --format mermaid`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("depth") && o.discover.Depth < 1 {
				return fault.Usage.Errorf("--depth must be at least 1")
			}
			o.discover.Require = option.RequiredTypes(cmd.Context(), o.discover.Require)
			if o.allTags {
				return o.runAllTags(cmd.Context(), console, args[0])
			}
			if !o.tags.Value(cmd.Context()).IsZero() || o.order != "" {
				return fault.Usage.Errorf("choosing tags needs --all-tags, and so does --sort")
			}
			return o.run(cmd.Context(), console, args[0])
		},
	}
	o.target.Bind(cmd)
	o.target.BindReferrers()
	o.target.BindReferrersRepo()
	o.platform.Bind(cmd)
	o.selector.BindLatest(cmd)
	o.format.Bind(cmd, "tree", "table", "mermaid")
	flags := cmd.Flags()
	flags.StringVarP(&o.format.Name, "output", "o", o.format.Name, "older name of --format")
	flags.IntVar(&o.discover.Depth, "depth", 0, "levels of referrers to show (default all)")
	flags.BoolVar(&o.discover.Children, "children", false, "include the platforms of an index, and what is attached to them")
	flags.StringArrayVar(&o.discover.Require, "require", nil, "exit 6 unless something of this `type` or kind is attached; verifies no signature")
	flags.BoolVar(&o.allTags, "all-tags", false, "show a row for each tag of the repository, with the kinds that it has")
	flags.StringVar(&o.order, "sort", "", "with --all-tags, the `order`: name, age (newest first) or size (largest first)")
	option.Suggest(cmd, "sort", display.TagOrders...)
	o.tags.Bind(cmd)
	option.Exclusive(cmd, "format", "output")
	option.Exclusive(cmd, "all-tags", "platform")
	option.Exclusive(cmd, "all-tags", "depth")
	option.SuggestKinds(cmd, "require")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, name string) error {
	s, ref, err := o.target.Opener().OpenOne(ctx, name, store.Read)
	if err != nil {
		return err
	}
	defer s.Close()
	o.discover.Platform, o.discover.Selector = o.platform.One(), o.selector.Value()
	o.discover.ShowsKinds = o.format.Name == "tree" && console.ShowsKinds()
	tree, err := inspect.Discover(ctx, s, ref.Name(), o.discover)
	if err != nil {
		return err
	}
	o.discover.Selector.WarnUnmatched(ctx)
	switch o.format.Name {
	case "tree":
		console.Tree(ref, tree)
	case "mermaid":
		console.Mermaid(ref, tree)
	case "table":
		err = console.ReferrersTable(ref, tree)
	default:
		err = option.Show(console, o.format, display.DescribeTree(ref, tree))
	}
	if err != nil {
		return err
	}
	if oci.IsIndexType(tree.MediaType) && !o.discover.Children {
		notice.Infof(ctx, "this is an index; add --children to see what is attached to its platforms")
	}
	return tree.Unmet()
}
