package cmd

import (
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func init() { cobra.AddTemplateFunc("flagLines", flagLines) }

var switchValues = regexp.MustCompile(`(?m)^(\s+(?:-\w, )?--[\w-]+)\[=true\|false\]`)

// flagLines lists flags without the optional value that pflag shows for every switch.
func flagLines(flags *pflag.FlagSet) string {
	blank := strings.Repeat(" ", len("[=true|false]"))
	return strings.TrimRight(switchValues.ReplaceAllString(flags.FlagUsages(), "$1"+blank), "\n")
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
{{- if .HasAvailableSubCommands}}

Commands:{{range .Commands}}{{if .IsAvailableCommand}}
  {{rpad .Name .NamePadding}} {{.Short}}{{end}}{{end}}{{end}}
{{- if .HasAvailableLocalFlags}}

Flags:
{{flagLines .LocalFlags}}{{end}}
{{- if .HasAvailableInheritedFlags}}

Global flags:
{{flagLines .InheritedFlags}}{{end}}
`
