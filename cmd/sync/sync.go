// Package sync is the sync command.
package sync

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/transfer"
)

type options struct {
	from, to option.Target
	rules    option.Rules
	verify   option.Verify
	format   option.Format
	shard    option.Shard
	config   string
	check    bool
	force    bool
	sync     mirror.Options
	opened   []source
}

type result struct {
	DryRun bool `json:"dryRun"`
	*mirror.Report
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "sync {SOURCE TARGET|--config FILE}",
		Short: "Mirror whole repositories, with everything that is attached",
		Long: `Each side is a repository, a layout, or a namespace that ends in /*. A tag moves
only after its attachments are there, and nothing is deleted without --delete.
A failure does not stop the rest, and a second run does only what is left.`,
		Example: `  # Mirror every tag
  affix sync localhost:5000/app localhost:5000/mirror/app

  # See what the three newest releases would take
  affix sync localhost:5000/app localhost:5000/edge --semver ">=1" --newest 3 --dry-run

  # Exit 6 if the mirror lacks a tag or an attachment
  affix sync localhost:5000/app localhost:5000/mirror/app --check

  # Also delete the mirror's tags that the source no longer has
  affix sync localhost:5000/app localhost:5000/mirror/app --delete

  # Put each repository of a registry in a layout of its own
  affix sync 'localhost:5000/*' --to-oci-layout 'offline/*'`,
		Args: func(cmd *cobra.Command, args []string) error {
			if o.config != "" {
				return option.Args(0, 0, "no arguments with --config")(cmd, args)
			}
			return option.Args(2, 2, "a source and a target, or --config")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if o.config == "" && cmd.Flags().Changed("max-delete") && !cmd.Flags().Changed("delete") {
				return fault.Usage.Errorf("--max-delete needs --delete")
			}
			written, err := o.pairs(cmd, args)
			if err != nil {
				return err
			}
			defer func() { closeAll(o.opened) }()
			pairs, err := o.expand(cmd.Context(), written)
			if err != nil {
				return err
			}
			return o.run(cmd.Context(), console, pairs)
		},
	}
	option.BindPair(cmd, &o.from, &o.to)
	option.BindUnpackLimit(cmd, &o.from.UnpackLimit)
	o.rules.Bind(cmd)
	o.verify.Bind(cmd)
	o.format.Bind(cmd)
	flags := cmd.Flags()
	flags.StringVar(&o.config, "config", "", "YAML `file` with defaults and a list of pairs, or - for standard input")
	flags.BoolVar(&o.sync.DryRun, "dry-run", false, "show what would be copied and its bytes, and write nothing")
	flags.BoolVar(&o.check, "check", false, "write nothing, and exit 6 if a tag or an attachment is missing or different")
	flags.BoolVar(&o.force, "force", false, "assume nothing about the target: look for every blob, and write every manifest and tag again")
	flags.Var(&o.shard, "shard", "do share I of N, counted from 0 or from 1")
	option.Exclusive(cmd, "check", "force")
	return cmd
}

// pairs returns that of the arguments, or those of the config file.
func (o *options) pairs(cmd *cobra.Command, args []string) ([]option.Pair, error) {
	if o.config != "" {
		return option.ReadPairs(cmd, &o.from, &o.to, o.config)
	}
	pair, err := o.rules.Pair(cmd.Context(), &o.from, &o.to, args[0], args[1])
	return []option.Pair{pair}, err
}

func (o *options) run(ctx context.Context, console *display.Console, pairs []mirror.Pair) error {
	opts, stop := o.sync, func() {}
	opts.From, opts.To = o.from.Opener(), o.to.Opener()
	opts.Shard, opts.DryRun = o.shard.Shard, opts.DryRun || o.check
	opts.ReachOf = registry.ReachOf
	if o.force {
		opts.Scrutiny = transfer.Rewrite
	}
	var err error
	if opts.OwnTags, err = o.to.TagsReferrers(); err != nil {
		return err
	}
	if opts.Verifier, err = o.verify.Value(); err != nil {
		return err
	}
	defer opts.Verifier.Close()
	if !opts.DryRun {
		opts.Progress, opts.Counted, stop = console.Overall(o.format.IsData())
	}
	if !o.format.IsData() {
		opts.Finished = console.Mirrored
	}
	report, err := mirror.Sync(ctx, pairs, opts)
	stop()
	stopped := err // an interrupt, which still gets its JSON
	if err == nil && o.config == "" && len(pairs) == 1 && !pairs[0].Wildcard {
		stopped = report.StoppedAtOnce()
	}
	if o.format.IsData() {
		err = option.Show(console, o.format, result{opts.DryRun, report})
	} else if stopped == nil {
		console.MirrorSummary(report, opts.DryRun)
	}
	if err = cmp.Or(err, stopped, report.Failures()); err != nil || !o.check {
		return err
	}
	return report.Differences()
}
