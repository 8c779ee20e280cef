package option

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
)

// Confirm is the flags of a command that asks before it deletes.
type Confirm struct {
	Force  bool
	DryRun bool
}

// Bind adds the flags.
func (c *Confirm) Bind(cmd *cobra.Command, forceUsage string) {
	cmd.Annotations = map[string]string{deletesKey: "true"}
	cmd.Flags().BoolVarP(&c.Force, "force", "f", false, forceUsage)
	cmd.Flags().BoolVar(&c.DryRun, "dry-run", false, "list what would go, and delete nothing")
}

// Asks reports whether the command is going to read an answer.
func (c *Confirm) Asks() bool { return !c.Force && !c.DryRun }

// Check fails if there can be no prompt, because a descriptor needs standard
// output or remote has taken standard input.
func (c *Confirm) Check(remote *Remote, printsDescriptor bool) error {
	if !c.Asks() {
		return nil
	}
	if printsDescriptor {
		return fault.Usage.Errorf("--descriptor needs --force, since there is no prompt with it")
	}
	return remote.LeaveStdin("the answer to a prompt; add --force")
}

// Execute shows the plan and asks, as the flags say, and reports whether it was carried out.
func (c *Confirm) Execute(ctx context.Context, console *display.Console, s removal.Store, plan *removal.Plan, question string, parseable bool) (bool, error) {
	if c.DryRun {
		if !parseable {
			console.Lines(display.PlanLines("Would delete:", plan))
		}
		return false, nil
	}
	if c.Asks() {
		console.Notice(strings.Join(display.PlanLines("This will delete:", plan), "\n"))
		if yes, err := console.Confirm(question, parseable); !yes {
			return false, err
		}
		if err := plan.Recheck(ctx, s); err != nil {
			return false, err
		}
	}
	err := plan.Execute(ctx, s)
	return err == nil, err
}

// ShowPartial tells what a plan has deleted before it failed, if anything.
func ShowPartial(console *display.Console, format Format, ref reference.Reference, plan *removal.Plan) error {
	switch {
	case !plan.HasRun || len(plan.Removals)+len(plan.Listings) == 0:
		return nil
	case format.IsData():
		return Show(console, format, display.DescribePlan(ref, plan, false))
	}
	console.Lines(display.PlanLines("Deleted:", plan))
	return nil
}

// Access is what the command needs of its store.
func (c *Confirm) Access() store.Access {
	if c.DryRun {
		return store.Read
	}
	return store.Write
}
