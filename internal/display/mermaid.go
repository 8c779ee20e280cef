package display

import (
	"cmp"
	"fmt"
	"strings"
	"unicode"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// Mermaid draws a tree of referrers as a flowchart.
func (c *Console) Mermaid(ref reference.Reference, tree *inspect.Tree) {
	chart := &flowchart{lines: []string{"flowchart LR"}, ids: map[digest.Digest]string{}}
	name := ref.String()
	if ref.Digest != "" {
		name = ref.Path()
	}
	chart.add(tree, name)
	c.Lines(chart.lines)
}

type flowchart struct {
	lines []string
	ids   map[digest.Digest]string
}

func (f *flowchart) add(tree *inspect.Tree, label string) (id string) {
	id = f.ids[tree.Digest]
	if id != "" {
		return id
	}
	id = fmt.Sprintf("n%d", len(f.ids))
	f.ids[tree.Digest] = id
	f.lines = append(f.lines, fmt.Sprintf(`  %s["%s<br/>%s"]`, id, mermaidText(label), oci.Short(tree.Digest)))
	for _, referrer := range tree.Referrers {
		link := cmp.Or(conventionOf(referrer), "referrer")
		to := f.add(referrer, cmp.Or(referrer.ArtifactType, unknownType))
		f.lines = append(f.lines, fmt.Sprintf("  %s -->|%s| %s", id, link, to))
	}
	for _, child := range tree.Children {
		to := f.add(child, childLabel(child))
		f.lines = append(f.lines, fmt.Sprintf("  %s -.->|child| %s", id, to))
	}
	return id
}

// mermaidText writes as an entity all that Mermaid, HTML or Markdown could take for syntax.
func mermaidText(text string) string {
	var out strings.Builder
	for _, r := range Escape(text) {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(" ./:+-", r) {
			out.WriteRune(r)
		} else {
			fmt.Fprintf(&out, "#%d;", r)
		}
	}
	return out.String()
}
