package option

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/verify"
)

// Gate is the flags that say what an image must have attached before it is copied.
type Gate struct {
	require  []string
	children bool
}

// Bind adds the flags.
func (g *Gate) Bind(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&g.require, "require", nil, "copy only an image that has this `type` or kind attached, else exit 6; verifies no signature")
	cmd.Flags().BoolVar(&g.children, "children", false, "with --require, ask the same of each platform")
	SuggestKinds(cmd, "require")
}

// Value returns the gate for a copy that takes the selected attachments or, unless recursive, none.
func (g *Gate) Value(ctx context.Context, recursive bool, selector graph.Selector) (inspect.Gate, error) {
	gate := inspect.Gate{Require: RequiredTypes(ctx, g.require), Children: g.children}
	switch {
	case len(gate.Require) == 0 && g.children:
		return gate, fault.Usage.Errorf("--children needs --require; platforms are always copied")
	case len(gate.Require) > 0 && !recursive:
		return gate, fault.Usage.Errorf("the required attachments would be left out of the copy; use --require with copy -r, with backup --include-referrers, or without --exclude-referrers")
	}
	return gate, gate.CheckSelector(selector)
}

// Verify is the flags that name a verifier. It runs a program, so a config file cannot set it.
type Verify struct {
	commands []string
	timeout  Span
	served   bool
}

// Bind adds the flags.
func (v *Verify) Bind(cmd *cobra.Command) {
	v.timeout = Span(verify.DefaultTimeout)
	cmd.Flags().StringArrayVar(&v.commands, "verify", nil, "copy only an image for which this `command` succeeds, else exit 6; it gets REPOSITORY@DIGEST as its last argument")
	cmd.Flags().Var(&v.timeout, "verify-timeout", "how long --verify may take for one image")
	cmd.Flags().BoolVar(&v.served, "verify-served", false, "give --verify an address on 127.0.0.1 for a plain layout, as for a bundle, in place of its path")
}

// Value returns the verifier, which is nil if there is none. The caller closes it.
func (v *Verify) Value() (*verify.Verifier, error) {
	if v.served && len(v.commands) == 0 {
		return nil, fault.Usage.Errorf("--verify-served needs --verify")
	}
	verifier, err := verify.New(v.commands, time.Duration(v.timeout))
	if verifier != nil {
		verifier.ServesLayouts = v.served
	}
	return verifier, err
}
