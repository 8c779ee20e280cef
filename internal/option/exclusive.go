package option

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/affix-oci/affix/internal/fault"
)

const excludesKey = "excludes"

// Exclusive allows only one of the flags at a time. Unlike Cobra's own rule it
// takes an empty value, as from an unset variable, for a flag that was not given.
func Exclusive(cmd *cobra.Command, names ...string) {
	for i, name := range names {
		flag := cmd.Flags().Lookup(name)
		cobra.CheckErr(cmd.Flags().SetAnnotation(name, excludesKey, append(flag.Annotations[excludesKey], names[i+1:]...)))
	}
}

// CheckExclusive fails if two flags were given that exclude each other.
func CheckExclusive(cmd *cobra.Command) (err error) {
	given := func(flag *pflag.Flag) bool {
		return flag.Changed && flag.Value.String() != "" && (flag.Value.Type() != "bool" || flag.Value.String() == "true")
	}
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		for _, other := range flag.Annotations[excludesKey] {
			if given(flag) && given(cmd.Flags().Lookup(other)) {
				err = fault.Usage.Errorf("--%s and --%s cannot be used together", flag.Name, other)
			}
		}
	})
	return err
}
