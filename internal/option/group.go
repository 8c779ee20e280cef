package option

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Group is the heading that help lists a flag under.
type Group string

// The groups. A flag is the command's own unless it is marked.
const (
	Own        Group = "Flags"
	Choosing   Group = "Choosing flags"
	Output     Group = "Output flags"
	Connecting Group = "Connection flags"
)

const groupKey = "group"

// GroupOf returns the group of a flag.
func GroupOf(flag *pflag.Flag) Group {
	if marked := flag.Annotations[groupKey]; marked != nil {
		return Group(marked[0])
	}
	return Own
}

// Mark puts the named flags in the group.
func (g Group) Mark(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.Flags().SetAnnotation(name, groupKey, []string{string(g)}))
	}
}

// Collect puts in the group all flags that are added until done is called, as in
//
//	defer Output.Collect(cmd)()
func (g Group) Collect(cmd *cobra.Command) (done func()) {
	before := map[string]bool{}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { before[flag.Name] = true })
	return func() {
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if !before[flag.Name] && GroupOf(flag) == Own {
				g.Mark(cmd, flag.Name)
			}
		})
	}
}
