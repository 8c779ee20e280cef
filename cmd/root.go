// Package cmd is the command tree, and the one place where errors become hints and exit codes.
package cmd

import (
	"cmp"
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/cmd/attach"
	"github.com/affix-oci/affix/cmd/backup"
	"github.com/affix-oci/affix/cmd/blob"
	copycmd "github.com/affix-oci/affix/cmd/copy"
	"github.com/affix-oci/affix/cmd/diff"
	"github.com/affix-oci/affix/cmd/discover"
	"github.com/affix-oci/affix/cmd/find"
	inspectcmd "github.com/affix-oci/affix/cmd/inspect"
	"github.com/affix-oci/affix/cmd/login"
	"github.com/affix-oci/affix/cmd/manifest"
	"github.com/affix-oci/affix/cmd/probe"
	"github.com/affix-oci/affix/cmd/pull"
	"github.com/affix-oci/affix/cmd/push"
	"github.com/affix-oci/affix/cmd/repo"
	"github.com/affix-oci/affix/cmd/resolve"
	"github.com/affix-oci/affix/cmd/serve"
	synccmd "github.com/affix-oci/affix/cmd/sync"
	"github.com/affix-oci/affix/cmd/tag"
	"github.com/affix-oci/affix/cmd/version"
	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
)

// Run runs one command line and returns its exit code.
func Run(ctx context.Context, args []string, in io.Reader, out, errOut io.Writer) int {
	console := display.NewConsole(ctx, in, out, errOut)
	root := NewRoot(console)
	readLogFormat(console, args)
	root.SetArgs(args)
	root.SetIn(console.Stdin())
	root.SetOut(console)
	root.SetErr(errOut)

	// Whatever fails before the flags have been accepted is wrong usage.
	accepted := false
	prepare := root.PersistentPreRunE
	root.PersistentPreRunE = func(cmd *cobra.Command, positional []string) error {
		err := cmp.Or(cmd.ValidateRequiredFlags(), option.CheckExclusive(cmd), option.RefuseEmpty(cmd), prepare(cmd, positional), option.CheckRepeated(cmd, args))
		accepted = err == nil
		return err
	}
	ran, err := root.ExecuteContextC(budget.To(notice.To(ctx, console.Notify), budget.ForProcess()))
	if err != nil && !accepted {
		err = fault.Usage.Wrap(usageError{err})
	}
	return report(ctx, console, ran, cmp.Or(err, console.WriteErr()))
}

// NewRoot returns the whole command tree.
func NewRoot(console *display.Console) *cobra.Command {
	var debug, verbose bool
	root := &cobra.Command{
		Use:   "affix",
		Short: "Store files in OCI registries and layouts, and keep what is attached to them attached",
		Example: `  # Push a file, attach its SBOM, see the tree, and get the SBOM back
  affix push localhost:5000/app:v1 app.bin
  affix attach localhost:5000/app:v1 sbom.json
  affix discover localhost:5000/app:v1
  affix pull localhost:5000/app:v1 --artifact-type sbom --latest -o out`,
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(*cobra.Command, []string) error {
			console.TakeLog(debug)
			console.NoTTY = console.NoTTY || debug || console.LogsJSON
			console.Terse = !verbose
			return nil
		},
	}
	flags := root.PersistentFlags()
	flags.BoolVarP(&debug, "debug", "d", false, "log each request to standard error; implies --no-tty")
	flags.BoolVar(&console.NoTTY, "no-tty", false, "plain lines instead of progress bars and colour")
	flags.Var(logFormat{console}, "log-format", "write notices, warnings and errors as text, or as json with one on each line")
	option.Suggest(root, "log-format", "text", "json")
	flags.BoolVarP(&verbose, "verbose", "v", true, "")
	flags.Lookup("verbose").Hidden = true // oras has deprecated it, and old scripts pass it

	root.SetHelpTemplate(helpTemplate)
	addGroup(root, "Artifacts", push.New(console), attach.New(console), discover.New(console), pull.New(console))
	addGroup(root, "Looking inside", inspectcmd.New(console), diff.New(console), find.New(console))
	addGroup(root, "Copying", copycmd.New(console), synccmd.New(console), backup.New(console), backup.NewRestore(console), serve.New(console))
	addGroup(root, "Repositories and their parts", repo.New(console), tag.New(console), resolve.New(console), manifest.New(console), blob.New(console))
	addGroup(root, "Registries", login.New(console), login.NewLogout(), probe.New(console))
	root.AddCommand(version.New(console))
	root.Version = version.Text()
	root.SetVersionTemplate("{{.Version}}\n")
	root.Flags().Bool("version", false, "print the version")
	rejectUnknownSubcommands(root)
	return root
}

// rejectUnknownSubcommands makes a typo after a noun fail. Cobra would show help and exit 0.
func rejectUnknownSubcommands(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.HasSubCommands() {
			cmd.Args = cobra.NoArgs
			cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
			rejectUnknownSubcommands(cmd)
		}
	}
}
