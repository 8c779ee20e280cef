package display

import (
	"io"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/serve"
)

// TakeStdout hands standard output over for an archive, and sends all text to standard error from then on.
// Call it before any progress is shown.
func (c *Console) TakeStdout() (io.Writer, error) {
	if _, isTerminal := terminal(c.out); isTerminal {
		return nil, fault.Usage.Errorf("an archive is not written to a terminal; redirect standard output, or name a file with --output")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	out := c.out
	c.out = c.err
	return out, nil
}

// OverallBytes is Overall for images whose blobs are all announced at the start. The bar then follows the bytes.
func (c *Console) OverallBytes() (report progress.Func, counted func(progress.Count), stop func()) {
	return c.startOverall(false, overall{noun: "images", byBytes: true})
}

// Serving says what is served. Its last line tells a script that the server is ready, and where.
func (c *Console) Serving(url string, catalog []serve.Listed) {
	var lines []string
	for _, listed := range catalog {
		line := "Repository " + listed.Name
		if listed.Origin != "" {
			line += " (" + listed.Origin + ")"
		}
		lines = append(lines, line)
	}
	c.Lines(append(lines, "Serving on "+url))
}
