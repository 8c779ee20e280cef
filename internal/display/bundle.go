package display

import (
	"io"

	"github.com/affix-oci/affix/internal/bundle"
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
func (c *Console) OverallBytes(quiet bool) (report progress.Func, counted func(progress.Count), stop func()) {
	return c.startOverall(quiet, overall{noun: "images", byBytes: true})
}

// BackupPlan writes what a dry run of a backup has found.
func (c *Console) BackupPlan(report bundle.Report, isCompressed bool) {
	for _, image := range report.Images {
		c.Linef("Found %s %s (%s)", image.Source, image.Digest, Plural(image.Attachments, "attachment"))
	}
	if report.Base != nil {
		c.Linef("Would leave out %s that %s has", Size(report.Base.Bytes), report.Base.Name)
	}
	size := Size(report.Size)
	if isCompressed {
		size += " before compression"
	}
	c.Linef("Would save %s (%s)", Plural(len(report.Images), "image"), size)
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
