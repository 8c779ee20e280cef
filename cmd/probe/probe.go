// Package probe is the probe command.
package probe

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/probe"
	"github.com/affix-oci/affix/internal/reference"
)

type options struct {
	remote option.Remote
	format option.Format
	write  bool
}

type result struct {
	Repository string `json:"repository"`
	*probe.Report
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "probe NAME",
		Short: "Show which features a registry supports for a repository",
		Long: `By default this only reads. --write pushes a few small blobs, manifests and a
tag, removes them again, and reports what it could not remove.`,
		Example: `  # See how it authenticates, lists referrers and pages tags
  affix probe localhost:5000/app

  # Also try manifest forms, uploads, conditional writes and deletes
  affix probe localhost:5000/app --write --format json`,
		Args:              option.Args(1, 1, "one repository"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.remote.Bind(cmd)
	o.format.Bind(cmd, "table", "text")
	cmd.Flags().BoolVar(&o.write, "write", false, "also test the features that need write access")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, name string) error {
	ref, err := reference.ParseRegistry(name)
	if err != nil {
		return err
	}
	c, err := o.remote.Registries().Client(ctx, ref)
	if err != nil {
		return err
	}
	report, err := probe.Run(ctx, c, ref.Repository, o.write)
	if report == nil {
		return err
	}
	if o.format.IsData() {
		return cmp.Or(option.Show(console, o.format, result{ref.Path(), report}), err)
	}
	rows := [][]string{{"FEATURE", "RESULT", "DETAIL"}}
	for _, f := range report.Features {
		rows = append(rows, []string{f.Feature, f.Result, strings.TrimSpace(f.Detail)})
	}
	console.Table(rows)
	if len(report.LeftBehind) > 0 {
		console.Linef("Could not remove %s; --format json names all that a probe leaves behind", report.SumUpLeftBehind())
	}
	return err
}
