package option

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
)

// The last value of a repeated flag wins, as in oras, and gets a warning. Where that
// could leave out content or delete it, and oras has no such use, it is refused.
var (
	neverRepeated = []string{"shard", "referrers-repo", "semver-suffix"}
	// neverRepeatedInAGuard applies to a gate, and to a command that deletes.
	neverRepeatedInAGuard = []string{"platform", "artifact-type", "older-than", "keep", "newest", "max-delete"}
)

// CheckRepeated warns or fails if args give different values to a flag that takes one.
func CheckRepeated(cmd *cobra.Command, args []string) error {
	for _, name := range repeatedFlags(cmd.Flags(), args) {
		bare := withoutSide(name)
		switch {
		case name == "semver":
			return fault.Usage.Errorf(`--semver is given more than once; join ranges with a comma for both, as in ">=1, <3", or with || for either`)
		case slices.Contains(neverRepeated, bare), name == "config" && cmd.Name() == "sync", isGuard(cmd) && slices.Contains(neverRepeatedInAGuard, bare):
			return fault.Usage.Errorf("--%s takes one value, and is given more than once", name)
		}
		// The values are not shown, since they may be secrets.
		notice.Warnf(cmd.Context(), "--%s takes one value, and is given more than once; only the last is used", name)
	}
	return nil
}

// repeatedFlags parses args again, since a flag does not remember the values that it was set to.
func repeatedFlags(flags *pflag.FlagSet, args []string) (names []string) {
	again := pflag.NewFlagSet("", pflag.ContinueOnError)
	again.ParseErrorsAllowlist.UnknownFlags = true
	again.AddFlagSet(flags)
	last := map[string]string{}
	// The command has already accepted these arguments.
	_ = again.ParseAll(args, func(flag *pflag.Flag, value string) error {
		replaces := last[flag.Name] != "" && last[flag.Name] != value
		if replaces && !takesSeveral(flag) && flag.Value.Type() != "bool" && !slices.Contains(names, flag.Name) {
			names = append(names, flag.Name)
		}
		last[flag.Name] = value
		return nil
	})
	return names
}

func takesSeveral(flag *pflag.Flag) bool {
	_, several := flag.Value.(pflag.SliceValue)
	return several
}

func withoutSide(flag string) string {
	return strings.TrimPrefix(strings.TrimPrefix(flag, "from-"), "to-")
}
