package display

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/morikuni/aec"
	"github.com/opencontainers/go-digest"
	"go.yaml.in/yaml/v3"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

const unknownType = "<unknown>"

// Discovered is a tree of referrers as JSON shows it.
type Discovered struct {
	Content
	Platform string `json:"platform,omitempty"`
	// Convention and Tag say how it is attached, unless that is by its subject field.
	Convention string       `json:"convention,omitempty"`
	Tag        string       `json:"tag,omitempty"`
	CosignTag  string       `json:"cosignTag,omitempty"`
	InIndex    bool         `json:"inIndex,omitempty"`
	Absent     bool         `json:"absent,omitempty"`
	Missing    []string     `json:"missing,omitempty"`
	Referrers  []Discovered `json:"referrers"`
	Children   []Discovered `json:"children,omitempty"`
}

// DescribeTree returns the JSON result for a tree.
func DescribeTree(ref reference.Reference, tree *inspect.Tree) Discovered {
	result := Discovered{
		Content: Describe(ref, tree.Descriptor), Convention: conventionOf(tree), Tag: tree.Link.Tag, InIndex: tree.Link.Tie() == attachment.ByIndex,
		Absent: tree.Absent, Missing: tree.Missing, Referrers: []Discovered{},
	}
	if tree.Link.Convention == attachment.Cosign {
		result.CosignTag = tree.Link.Tag
	}
	for _, referrer := range tree.Referrers {
		result.Referrers = append(result.Referrers, DescribeTree(ref, referrer))
	}
	for _, child := range tree.Children {
		described := DescribeTree(ref, child)
		described.Platform = oci.FormatPlatform(child.Platform)
		result.Children = append(result.Children, described)
	}
	return result
}

// conventionOf names how a manifest is attached. It is empty for a referrer, and for what is not attached.
func conventionOf(tree *inspect.Tree) string {
	if tree.Link.Tie() == attachment.BySubject {
		return ""
	}
	return tree.Link.Convention.Name
}

// branch is a line of a drawn tree. Its label is already escaped.
type branch struct {
	label string
	below []*branch
}

func (b *branch) add(label string) *branch {
	next := &branch{label: label}
	b.below = append(b.below, next)
	return next
}

func (b *branch) draw(out *strings.Builder, indent string) {
	out.WriteString(b.label + "\n")
	for i, next := range b.below {
		fork, rail := "├── ", "│   "
		if i == len(b.below)-1 {
			fork, rail = "└── ", "    "
		}
		out.WriteString(indent + fork)
		next.draw(out, indent+rail)
	}
}

// Tree draws a tree of referrers: a line for each on a terminal, and in full,
// as oras scripts read it, anywhere else.
func (c *Console) Tree(ref reference.Reference, tree *inspect.Tree) {
	root := &branch{label: Escape(ref.At(tree.Digest))}
	if c.ShowsKinds() {
		compact := compactTree{colourAllowed(), time.Now()}
		width, _ := terminalSize(c.out)
		if cells.StringWidth(root.label) < width {
			root.label = paint(compact.colour, root.label, aec.Bold)
		} else {
			root.label = compact.label(width-1, ref.Path(), aec.Bold, tree.Digest)
		}
		compact.add(root, tree, width-1)
	} else {
		addFull(root, tree, !c.Terse)
	}
	var out strings.Builder
	root.draw(&out, "")
	c.print(out.String())
}

// ShowsKinds reports whether Tree labels each attachment with its kinds.
func (c *Console) ShowsKinds() bool { return c.isRich(c.out) }

func childLabel(child *inspect.Tree) string {
	if child.Platform == nil && oci.IsIndexType(child.MediaType) {
		return "index"
	}
	return cmp.Or(oci.FormatPlatform(child.Platform), "manifest")
}

// compactTree gives each manifest one line, which is to fit the terminal.
type compactTree struct {
	colour bool
	now    time.Time
}

// label shortens the name to leave room for the digest and the notes.
func (c compactTree) label(width int, name string, style aec.ANSI, d digest.Digest, notes ...string) string {
	const leastName = 12
	note := strings.Join(append([]string{""}, notes...), "  ")
	name = shorten(Escape(name), max(leastName, width-len("  "+oci.Short(d)+note)))
	label := paint(c.colour, name, style) + "  " + paint(c.colour, oci.Short(d), aec.YellowF)
	if note == "" {
		return label
	}
	return label + paint(c.colour, note, aec.Faint)
}

func (c compactTree) add(at *branch, tree *inspect.Tree, width int) {
	width -= cells.StringWidth("├── ")
	for _, referrer := range tree.Referrers {
		name := cmp.Or(referrer.ArtifactType, unknownType)
		if len(referrer.Kinds) > 0 {
			name += " (" + strings.Join(referrer.Kinds, ", ") + ")"
		}
		var notes []string
		if created, dated := oci.CreatedIn(referrer.Annotations); dated {
			notes = append(notes, age(c.now.Sub(created)))
		}
		if referrer.Link.Tie() == attachment.ByIndex {
			notes = append(notes, "in the index")
		} else if name := conventionOf(referrer); name != "" {
			notes = append(notes, name)
		}
		c.add(at.add(c.label(width, name, aec.CyanF, referrer.Digest, notes...)), referrer, width)
	}
	for _, child := range tree.Children {
		c.add(at.add(c.label(width, childLabel(child), aec.MagentaF, child.Digest)), child, width)
	}
}

func addFull(at *branch, tree *inspect.Tree, annotations bool) {
	byType := map[string]*branch{}
	for _, referrer := range tree.Referrers {
		if byType[referrer.ArtifactType] == nil {
			byType[referrer.ArtifactType] = at.add(Escape(cmp.Or(referrer.ArtifactType, unknownType)))
		}
		next := byType[referrer.ArtifactType].add(string(referrer.Digest))
		if name := conventionOf(referrer); name != "" {
			next.add("[" + name + "] " + Escape(cmp.Or(referrer.Link.Tag, strings.Join(referrer.Predicates, ", "))))
		}
		if annotations && len(referrer.Annotations) > 0 {
			list := next.add("[annotations]")
			for _, key := range slices.Sorted(maps.Keys(referrer.Annotations)) {
				list.add(scalar(key) + ": " + scalar(referrer.Annotations[key]))
			}
		}
		addFull(next, referrer, annotations)
	}
	for _, child := range tree.Children {
		addFull(at.add("[child] "+Escape(childLabel(child))).add(string(child.Digest)), child, annotations)
	}
}

// scalar writes text as YAML on one line.
func scalar(text string) string {
	encoded, err := yaml.Marshal(text)
	line := strings.TrimSuffix(string(encoded), "\n")
	if err != nil || Escape(line) != line {
		return Escape(strconv.Quote(text))
	}
	return line
}

// ReferrersTable lists the direct referrers in the table that oras has deprecated.
func (c *Console) ReferrersTable(ref reference.Reference, tree *inspect.Tree) error {
	c.Linef("Discovered %s referencing %s", Plural(len(tree.Referrers), "artifact"), ref)
	c.Linef("Digest: %s", tree.Digest)
	if len(tree.Referrers) == 0 {
		return nil
	}
	rows := [][]string{{"Artifact Type", "Digest"}}
	for _, referrer := range tree.Referrers {
		rows = append(rows, []string{referrer.ArtifactType, string(referrer.Digest)})
	}
	lines := align(rows)
	c.Lines([]string{"", lines[0]})
	for i, referrer := range tree.Referrers {
		c.Lines(lines[i+1 : i+2])
		if c.Terse {
			continue
		}
		data, err := json.Marshal(referrer.Descriptor)
		if err == nil {
			err = c.JSON(data, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
