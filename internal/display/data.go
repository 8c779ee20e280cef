package display

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"text/template"

	"github.com/Masterminds/sprig/v3"

	"github.com/affix-oci/affix/internal/fault"
)

// ParseTemplate reads a Go template that may use the sprig functions.
func ParseTemplate(text string) (*template.Template, error) {
	t, err := template.New("format").Funcs(sprig.TxtFuncMap()).Parse(text)
	return t, fault.Usage.Wrap(err)
}

// Data writes a result as indented JSON or, given a template, through that.
// The template sees the fields under their JSON names.
func Data[T any](c *Console, result T, t *template.Template) error {
	data, err := json.Marshal(result)
	if err != nil {
		return err
	}
	if t == nil {
		return c.JSON(data, true)
	}
	var fields any // a template takes whatever shape the JSON has
	if err := json.Unmarshal(data, &fields); err != nil {
		return err
	}
	var out strings.Builder
	if err := t.Execute(&out, fields); err != nil {
		return fault.Usage.Wrap(err)
	}
	c.printFromStore(out.String())
	return nil
}

// JSON writes a document as it is or, with pretty, indented and with a final newline.
func (c *Console) JSON(data []byte, pretty bool) error {
	if pretty {
		var indented bytes.Buffer
		if err := json.Indent(&indented, data, "", "  "); err != nil {
			return fmt.Errorf("the content cannot be indented, as it is not JSON: %w", err)
		}
		data = append(indented.Bytes(), '\n')
	}
	c.printFromStore(string(data))
	return nil
}

// printFromStore writes the exact bytes to a pipe, and escapes control characters for a terminal.
func (c *Console) printFromStore(text string) {
	if _, isTerminal := terminal(c.out); isTerminal {
		text = escapeLines(strings.ReplaceAll(text, "\r\n", "\n"))
	}
	c.print(text)
}

// Table writes rows with their columns aligned.
func (c *Console) Table(rows [][]string) { c.Lines(align(rows)) }

func align(rows [][]string) []string {
	var widths []int
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], cells.StringWidth(Escape(cell)))
		}
	}
	lines := make([]string, len(rows))
	for r, row := range rows {
		for i, cell := range row {
			lines[r] += cells.FillRight(Escape(cell), widths[i]+3)
		}
		lines[r] = strings.TrimRight(lines[r], " ")
	}
	return lines
}
