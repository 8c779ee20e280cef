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
	guarding = []string{"require", "check", "replace", "delete", "fix"}
	// narrowing names the flags for which no value means no limit, or another store.
	narrowing = []string{
		"require", "artifact-type", "annotation", "platform", "include", "exclude", "semver",
		"oci-layout-path", "referrers-repo", "subjects-repo",
	}
)

// RefuseEmpty fails if a gate, or a command that deletes, is narrowed by an empty
// value. Elsewhere that stands for a flag that was not given, as with an unset
// variable. Here it would let more pass, or delete what was not meant.
func RefuseEmpty(cmd *cobra.Command) (err error) {
	flags := cmd.Flags()
	given := func(name string) bool { return flags.Changed(name) && flags.Lookup(name).Value.String() != "false" }
	if cmd.Annotations[deletesKey] == "" && !slices.ContainsFunc(guarding, given) {
		return nil
	}
	flags.Visit(func(flag *pflag.Flag) {
		name := strings.TrimPrefix(strings.TrimPrefix(flag.Name, "from-"), "to-")
		onlyShows := name == "artifact-type" && given("require")
		if slices.Contains(narrowing, name) && !onlyShows && isEmpty(flag) {
			err = fault.Usage.Errorf("--%s has an empty value, as from a variable that is not set; give it one or leave the flag out", flag.Name)
		}
	})
	return err
}

func isEmpty(flag *pflag.Flag) bool {
	blank := func(text string) bool { return strings.TrimSpace(text) == "" }
	switch value := flag.Value.(type) {
	case *Platform:
		return len(value.List) == 0
	case pflag.SliceValue:
		return slices.ContainsFunc(value.GetSlice(), func(text string) bool {
			// The -a of attach sets an annotation, and that may be empty.
			key, wanted, exact := strings.Cut(text, "=")
			return blank(text) || flag.Name == "annotation" && flag.Shorthand == "" && (blank(key) || exact && blank(wanted))
		})
	}
	return blank(flag.Value.String())
}
