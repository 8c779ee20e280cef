package repo

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
)

type listOptions struct {
	remote option.Remote
	format option.Format
	last   string
}

type listResult struct {
	Registry     string   `json:"registry"`
	Repositories []string `json:"repositories"`
}

func newList(console *display.Console) *cobra.Command {
	var o listOptions
	cmd := &cobra.Command{
		Use:     "ls REGISTRY[/NAMESPACE]",
		Aliases: []string{"list"},
		Short:   "List the repositories of a registry",
		Example: `  # List all repositories
  affix repo ls localhost:5000`,
		Args:              option.Args(1, 1, "one registry"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.remote.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().StringVar(&o.last, "last", "", "start after this `repository`")
	return cmd
}

func (o *listOptions) run(ctx context.Context, console *display.Console, name string) error {
	ref, err := reference.ParseHost(name)
	if err != nil {
		return err
	}
	if strings.ContainsAny(ref.Repository, ":@") {
		return fault.Usage.Errorf("%q has a tag or digest; give a registry, and perhaps a namespace", name)
	}
	c, err := o.remote.Client(ref)
	if err != nil {
		return err
	}
	names, err := c.Repositories(ctx, o.last)
	if err != nil {
		return err
	}
	prefix := strings.TrimPrefix(ref.Repository+"/", "/")
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	if o.format.IsData() {
		return option.Show(console, o.format, listResult{ref.Registry, names})
	}
	for i, name := range names {
		names[i] = strings.TrimPrefix(name, prefix)
	}
	console.Lines(names)
	return nil
}
