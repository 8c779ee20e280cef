package option

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/affix-oci/affix/internal/fault"
)

const deletesKey = "deletes"

var (
	// guarding names the flags that make a command a gate, or one that deletes.
	guarding = []string{"require", "verify", "check", "replace", "delete", "fix"}
	// narrowing names the flags for which no value means no limit, or another store.
	narrowing = []string{
		"require", "artifact-type", "annotation", "platform", "include", "exclude", "semver",
		"oci-layout-path", "referrers-repo", "subjects-repo", "keep-list",
	}
)

// RefuseEmpty fails if a gate, or a command that deletes, is narrowed by an empty
// value. Elsewhere that stands for a flag that was not given, as with an unset
// variable. Here it would let more pass, or delete what was not meant.
func RefuseEmpty(cmd *cobra.Command) (err error) {
	if !isGuard(cmd) {
		return nil
	}
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		name := withoutSide(flag.Name)
		onlyShows := name == "artifact-type" && isGiven(cmd, "require")
		if slices.Contains(narrowing, name) && !onlyShows && isEmpty(flag) {
			err = fault.Usage.Errorf("--%s has an empty value, as from a variable that is not set; give it one or leave the flag out", flag.Name)
		}
	})
	return err
}

// isGuard reports whether cmd is a gate or deletes, so that a misread flag does harm.
func isGuard(cmd *cobra.Command) bool {
	return cmd.Annotations[deletesKey] != "" || slices.ContainsFunc(guarding, func(name string) bool { return isGiven(cmd, name) })
}

func isGiven(cmd *cobra.Command, name string) bool {
	return cmd.Flags().Changed(name) && cmd.Flags().Lookup(name).Value.String() != "false"
}

func isEmpty(flag *pflag.Flag) bool {
	blank := func(text string) bool { return strings.Trim(text, ", \t\r\n") == "" }
	if value, ok := flag.Value.(pflag.SliceValue); ok {
		return len(value.GetSlice()) == 0 || slices.ContainsFunc(value.GetSlice(), func(text string) bool {
			// The -a of attach sets an annotation, and that may be empty.
			key, wanted, exact := strings.Cut(text, "=")
			return blank(text) || flag.Name == "annotation" && flag.Shorthand == "" && (blank(key) || exact && blank(wanted))
		})
	}
	return blank(flag.Value.String())
}
