package option

import (
	"encoding/json"
	"slices"
	"strings"
	"text/template"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

const (
	formatJSON     = "json"
	formatTemplate = "go-template"
)

// Format is how a result is shown.
type Format struct {
	Name string

	allowed  []string
	source   string
	template *template.Template
}

// Bind adds the flags, and checks them before the command runs. The command's
// own formats follow, the default first; without any it is "text".
func (f *Format) Bind(cmd *cobra.Command, own ...string) {
	defer Output.Collect(cmd)()
	if len(own) == 0 {
		own = []string{"text"}
	}
	f.allowed = slices.Concat(own, []string{formatJSON, formatTemplate})
	cmd.Flags().StringVar(&f.Name, "format", own[0], "output format: "+strings.Join(f.allowed, ", ")+"[=TEMPLATE]")
	cmd.Flags().StringVar(&f.source, "template", "", "Go template for --format go-template")
	Suggest(cmd, "format", f.allowed...)
	cmd.PreRunE = func(*cobra.Command, []string) error { return f.parse() }
}

func (f *Format) parse() (err error) {
	if inline, found := strings.CutPrefix(f.Name, formatTemplate+"="); found && f.source == "" {
		f.Name, f.source = formatTemplate, inline
	}
	switch {
	case f.Name != formatTemplate && f.source != "":
		return fault.Usage.Errorf("--template goes with --format go-template")
	case !slices.Contains(f.allowed, f.Name):
		return fault.Usage.Errorf("the format %q is not one of: %s", f.Name, strings.Join(f.allowed, ", "))
	case f.Name == formatTemplate && f.source == "":
		return fault.Usage.Errorf("the template is missing; write --format go-template=TEMPLATE")
	case f.Name == formatTemplate:
		f.template, err = display.ParseTemplate(f.source)
	}
	return err
}

// IsData reports whether standard output is for a program to read.
func (f *Format) IsData() bool { return f.Name == formatJSON || f.Name == formatTemplate }

// Show writes result as JSON or through the template.
func Show[T any](console *display.Console, f Format, result T) error {
	return display.Data(console, result, f.template)
}

// Descriptor is for commands that can print a descriptor as their result.
type Descriptor struct {
	Wanted bool
	Pretty bool
}

// Bind adds the flags.
func (d *Descriptor) Bind(cmd *cobra.Command) {
	defer Output.Collect(cmd)()
	cmd.Flags().BoolVar(&d.Wanted, "descriptor", false, "print the descriptor as JSON")
	d.BindPretty(cmd)
}

// BindPretty adds only the flag for indenting.
func (d *Descriptor) BindPretty(cmd *cobra.Command) {
	defer Output.Collect(cmd)()
	cmd.Flags().BoolVar(&d.Pretty, "pretty", false, "indent JSON on standard output")
}

// CheckOutput fails if both the descriptor and the content would go to standard output.
func (d *Descriptor) CheckOutput(output string) error {
	if d.Wanted && output == "-" {
		return fault.Usage.Errorf("--descriptor and --output - both need standard output")
	}
	return nil
}

// Show prints desc.
func (d *Descriptor) Show(console *display.Console, desc oci.Descriptor) error {
	data, err := json.Marshal(desc)
	if err != nil {
		return err
	}
	return console.JSON(data, d.Pretty)
}
