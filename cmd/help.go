package cmd

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/affix-oci/affix/internal/option"
)

func init() {
	cobra.AddTemplateFunc("commandSections", commandSections)
	cobra.AddTemplateFunc("flagSections", flagSections)
}

// addGroup adds commands that the root help lists under one heading.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
	}
	root.AddCommand(commands...)
}

func section(title, lines string) string {
	if lines == "" {
		return ""
	}
	return "\n\n" + title + ":\n" + strings.TrimRight(lines, "\n")
}

func commandSections(parent *cobra.Command) (text string) {
	lines := map[string]string{}
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() {
			lines[cmd.GroupID] += fmt.Sprintf("  %-*s %s\n", cmd.NamePadding(), cmd.Name(), cmd.Short)
		}
	}
	for _, group := range parent.Groups() {
		text += section(group.Title, lines[group.ID])
	}
	if text == "" {
		return section("Commands", lines[""])
	}
	return text + section("Other commands", lines[""])
}

// eachSide holds the flags that come as --from-X and --to-X, which are explained once.
const eachSide option.Group = "Connection flags, --from-* for the source and --to-* for the target"

func flagSections(cmd *cobra.Command) (text string) {
	all := cmd.LocalFlags()
	for _, group := range []option.Group{option.Own, option.Choosing, option.Output, option.Connecting, eachSide} {
		members := pflag.NewFlagSet("", pflag.ContinueOnError)
		all.VisitAll(func(flag *pflag.Flag) {
			name := strings.TrimPrefix(strings.TrimPrefix(flag.Name, "from-"), "to-")
			from, to := all.Lookup("from-"+name), all.Lookup("to-"+name)
			isPair := name != flag.Name && from != nil && to != nil && from.Usage == to.Usage
			if !isPair && option.GroupOf(flag) == group {
				members.AddFlag(flag)
			} else if isPair && flag == from && group == eachSide {
				both := *from
				both.Name += " / --" + to.Name
				members.AddFlag(&both)
			}
		})
		text += section(string(group), flagLines(members))
	}
	return text + section("Global flags", flagLines(cmd.InheritedFlags()))
}

var switchValues = regexp.MustCompile(`(?m)^(\s+(?:-\w, )?--[\w-]+(?: / --[\w-]+)?)\[=true\|false\]`)

// flagLines lists flags without the optional value that pflag shows for every switch.
func flagLines(flags *pflag.FlagSet) string {
	return switchValues.ReplaceAllString(flags.FlagUsages(), "$1"+strings.Repeat(" ", len("[=true|false]")))
}

// helpTemplate puts the examples first.
const helpTemplate = `{{.Short}}
{{- if .HasExample}}

Examples:
{{.Example}}{{end}}
{{- with .Long}}

{{.}}{{end}}

Usage:
  {{if .HasAvailableSubCommands}}{{.CommandPath}} COMMAND{{else}}{{.UseLine}}{{end}}
{{- if .Aliases}}

Aliases:
  {{.NameAndAliases}}{{end}}
{{- commandSections .}}{{flagSections .}}
`
