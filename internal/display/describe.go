package display

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/statement"
)

// Inspected is the result of inspect as JSON shows it.
type Inspected struct {
	Content
	TotalSize   int64                 `json:"totalSize"`
	Created     time.Time             `json:"created,omitzero"`
	Source      string                `json:"source,omitempty"`
	Revision    string                `json:"revision,omitempty"`
	Platforms   []InspectedPlatform   `json:"platforms"`
	Files       []InspectedFile       `json:"files"`
	Config      *inspect.Settings     `json:"config,omitempty"`
	Attachments []InspectedAttachment `json:"attachments"`
}

// InspectedPlatform is one manifest of an image.
type InspectedPlatform struct {
	Platform string `json:"platform"`
	Content
	TotalSize int64 `json:"totalSize"`
	Absent    bool  `json:"absent,omitempty"`
}

// InspectedFile is one file of an artifact.
type InspectedFile struct {
	Name string `json:"name"`
	Content
	Platform string `json:"platform,omitempty"`
}

// InspectedAttachment is one thing that is attached.
type InspectedAttachment struct {
	Kind     string        `json:"kind"`
	Subject  digest.Digest `json:"subject"`
	Platform string        `json:"platform,omitempty"`
	Content
	Convention string `json:"convention,omitempty"`
	statement.Signer
	statement.Build
	OtherSubject bool `json:"otherSubject,omitempty"`
	// Verified is always false. It is there so that no script takes the fields beside it for facts.
	Verified bool `json:"verified"`
}

// DescribeImage returns the JSON result of inspect.
func DescribeImage(ref reference.Reference, d *inspect.Description) Inspected {
	result := Inspected{
		Content: Describe(ref, d.Descriptor), TotalSize: d.TotalSize, Created: d.Created.UTC().Truncate(time.Second), Source: d.Source, Revision: d.Revision,
		Config: d.Settings, Platforms: []InspectedPlatform{}, Files: []InspectedFile{}, Attachments: []InspectedAttachment{},
	}
	for _, p := range d.Platforms {
		result.Platforms = append(result.Platforms, InspectedPlatform{p.Name, Describe(ref, p.Descriptor), p.TotalSize, p.Absent})
	}
	for _, f := range d.Files {
		result.Files = append(result.Files, InspectedFile{f.Name, Describe(ref, f.Descriptor), f.Platform})
	}
	for _, a := range d.Attachments {
		shown := InspectedAttachment{Kind: a.Kind, Subject: a.Subject, Platform: a.Platform, Content: Describe(ref, a.Descriptor), Signer: a.Signer, Build: a.Build, OtherSubject: a.OtherSubject}
		if a.Link.Tie() != attachment.BySubject {
			shown.Convention = a.Link.Convention.Name
		}
		result.Attachments = append(result.Attachments, shown)
	}
	return result
}

// Inspection writes the screen of inspect.
func (c *Console) Inspection(ref reference.Reference, i Inspected) {
	created := "unknown"
	if !i.Created.IsZero() {
		created = fmt.Sprintf("%s (%s)", i.Created.Format(time.RFC3339), age(time.Since(i.Created)))
	}
	contentType := cmp.Or(i.ArtifactType, i.MediaType)
	if contentType == ocispec.MediaTypeImageConfig || contentType == oci.MediaTypeDockerConfig { // that says only that it is a container image
		contentType = i.MediaType
	}
	rows := [][]string{
		{"Name", ref.String()}, {"Digest", string(i.Digest)}, {"Type", contentType}, {"Size", Size(i.TotalSize)},
		{"Created", created}, {"Source", i.Source}, {"Revision", i.Revision},
	}
	isIndex := oci.IsIndexType(i.MediaType)
	if !isIndex && len(i.Platforms) > 0 {
		rows = append(rows, []string{"Platform", i.Platforms[0].Platform})
	}
	if s := i.Config; s != nil {
		rows = append(rows, [][]string{
			{"Entrypoint", words(s.Entrypoint)}, {"Command", words(s.Cmd)}, {"User", cmp.Or(s.User, "root (none is set)")},
			{"Directory", s.WorkingDir}, {"Ports", strings.Join(s.Ports, ", ")},
		}...)
	}
	c.Table(slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))
	if i.Config != nil {
		c.section("Labels", rowsOf(slices.Sorted(maps.Keys(i.Config.Labels)), func(key string) []string { return []string{key, i.Config.Labels[key]} }))
	}
	if isIndex {
		c.section("Platforms", rowsOf(i.Platforms, func(p InspectedPlatform) []string {
			if p.Absent {
				return []string{cmp.Or(p.Platform, "-"), oci.Short(p.Digest), "not there"}
			}
			return []string{cmp.Or(p.Platform, "-"), oci.Short(p.Digest), Size(p.TotalSize)}
		}))
	}
	c.section("Files", rowsOf(i.Files, func(f InspectedFile) []string {
		if isIndex {
			return []string{cmp.Or(f.Name, "(untitled)"), Size(f.Size), f.MediaType, f.Platform}
		}
		return []string{cmp.Or(f.Name, "(untitled)"), Size(f.Size), f.MediaType}
	}))
	c.attachedSection(i, isIndex)
}

func (c *Console) attachedSection(i Inspected, isIndex bool) {
	if len(i.Attachments) == 0 {
		c.Lines([]string{"", "Nothing is attached"})
		return
	}
	lines := align(rowsOf(i.Attachments, func(a InspectedAttachment) []string {
		row := []string{a.Kind, oci.Short(a.Digest), cmp.Or(a.Convention, a.ArtifactType)}
		switch {
		case !isIndex:
			return row
		case a.Subject == i.Digest:
			return append([]string{"index"}, row...)
		}
		return append([]string{cmp.Or(a.Platform, oci.Short(a.Subject))}, row...)
	}))
	c.Lines([]string{"", "Attached"})
	for n, a := range i.Attachments {
		c.Linef("  %s", lines[n])
		for _, claim := range [][2]string{{"identity", a.Identity}, {"issuer", a.Issuer}, {"builder", a.Builder}, {"commit", a.Commit}} {
			if claim[1] != "" {
				c.Linef("      %-8s  %s (not verified)", claim[0], claim[1])
			}
		}
		if a.OtherSubject {
			c.Linef("      its statement does not name this image")
		}
		if a.Kind == kind.Signature && a.Identity == "" {
			c.Linef("      not verified")
		}
	}
}

func words(list []string) string {
	if len(list) == 0 {
		return ""
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(list) // strings cannot fail
	return strings.TrimSpace(text.String())
}

func rowsOf[T any](items []T, row func(T) []string) (rows [][]string) {
	for _, item := range items {
		rows = append(rows, row(item))
	}
	return rows
}

// section writes a heading and an indented table, unless there are no rows.
func (c *Console) section(heading string, rows [][]string) {
	if len(rows) > 0 {
		c.Lines([]string{"", heading})
	}
	for _, line := range align(rows) {
		c.Linef("  %s", line)
	}
}
