package repo

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

type listOptions struct {
	remote     option.Remote
	format     option.Format
	last       string
	isLayout   bool
	layoutPath string
}

type listResult struct {
	Registry     string   `json:"registry"`
	Repositories []string `json:"repositories"`
}

func newList(console *display.Console) *cobra.Command {
	var o listOptions
	cmd := &cobra.Command{
		Use:     "ls {REGISTRY[/NAMESPACE]|--oci-layout PATH}",
		Aliases: []string{"list"},
		Short:   "List the repositories of a registry or a bundle",
		Example: `  # List all repositories
  affix repo ls localhost:5000`,
		Args: func(cmd *cobra.Command, args []string) error {
			if o.layoutPath != "" {
				return option.Args(0, 1, "at most one namespace with --oci-layout-path")(cmd, args)
			}
			return option.Args(1, 1, "one registry")(cmd, args)
		},
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			switch name := strings.Join(args, ""); {
			case o.isLayout:
				return o.runLayout(cmd.Context(), console, name, "")
			case o.layoutPath != "":
				return o.runLayout(cmd.Context(), console, o.layoutPath, name)
			default:
				return o.run(cmd.Context(), console, name)
			}
		},
	}
	o.remote.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().StringVar(&o.last, "last", "", "start after this `repository`")
	cmd.Flags().BoolVar(&o.isLayout, "oci-layout", false, "the argument is the path of a bundle, or of a layout with full image names")
	cmd.Flags().StringVar(&o.layoutPath, "oci-layout-path", "", "`path` of such a layout; an argument is then a namespace in it")
	option.Exclusive(cmd, "oci-layout", "oci-layout-path")
	return cmd
}

func (o *listOptions) run(ctx context.Context, console *display.Console, name string) error {
	if reference.LooksLikePath(name) {
		return fmt.Errorf("%q: %w", name, reference.ErrLooksLikeLayout)
	}
	ref, err := reference.ParseHost(name)
	if err != nil {
		return err
	}
	if strings.ContainsAny(ref.Repository, ":@") {
		return fault.Usage.Errorf("%q has a tag or digest; give a registry, and perhaps a namespace", name)
	}
	c, err := o.remote.Registries().Client(ctx, ref)
	if err != nil {
		return err
	}
	names, err := c.Repositories(ctx, o.last)
	if err != nil {
		return err
	}
	return o.show(console, ref.Registry, ref.Repository, names)
}

func (o *listOptions) runLayout(ctx context.Context, console *display.Console, path, namespace string) error {
	l, err := layout.Open(ctx, path, layout.Options{Access: store.Read, ManifestsOnly: true})
	if err != nil {
		return err
	}
	defer l.Close()
	names, err := l.Repositories()
	if err != nil {
		return err
	}
	if len(names) == 0 {
		notice.Infof(ctx, "the entries of %s do not name a repository; affix repo tags lists them", path)
	}
	names = slices.DeleteFunc(append([]string{}, names...), func(name string) bool { return name <= o.last })
	return o.show(console, "", strings.TrimRight(namespace, "/"), names)
}

// show prints the names below namespace.
func (o *listOptions) show(console *display.Console, registry, namespace string, names []string) error {
	prefix := strings.TrimPrefix(namespace+"/", "/")
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	if o.format.IsData() {
		return option.Show(console, o.format, listResult{registry, names})
	}
	for i, name := range names {
		names[i] = strings.TrimPrefix(name, prefix)
	}
	console.Lines(names)
	return nil
}
