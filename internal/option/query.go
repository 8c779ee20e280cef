package option

import (
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/sbom"
)

// Query is the flags that say which packages to look for.
type Query struct{ sbom.Query }

// Bind adds the flags.
func (q *Query) Bind(cmd *cobra.Command) {
	addPattern := func(text string) error {
		pattern, err := sbom.ParsePattern(text)
		q.Patterns = append(q.Patterns, pattern)
		return err
	}
	addRange := func(text string) error {
		versions, err := sbom.ParseRange(text)
		q.Versions = append(q.Versions, versions...)
		return err
	}
	cmd.Flags().Var(&list{kind: "name", add: addPattern, reset: func() { q.Patterns = nil }}, "package", "a name, a glob or a package URL (repeat for any of several)")
	cmd.Flags().Var(&list{kind: "range", add: addRange, reset: func() { q.Versions = nil }}, "version", `only these versions, such as "<3.0.7" or ">=2.0, <2.17.1" (repeat for any of several)`)
	cobra.CheckErr(cmd.MarkFlagRequired("package"))
}
