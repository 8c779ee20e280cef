package inspect

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
)

// Unmet returns an error that names each required type that is missing, or nil.
func (t *Tree) Unmet() error {
	if t.platformsUnknown {
		return fault.Check.Errorf("%s is not there, so its platforms and what they lack cannot be known", t.Digest)
	}
	if lines := t.unmet(); len(lines) > 0 {
		return fault.Check.Errorf("required attachments are missing:\n%s", strings.Join(lines, "\n"))
	}
	return nil
}

func (t *Tree) unmet() (lines []string) {
	name := string(t.Digest)
	if t.Platform != nil {
		name = oci.FormatPlatform(t.Platform) + " (" + name + ")"
	}
	for _, required := range t.Missing {
		lines = append(lines, fmt.Sprintf("  %s on %s", required, name))
	}
	for _, child := range t.Children {
		lines = append(lines, child.unmet()...)
	}
	return lines
}

func (o DiscoverOptions) requiring(artifactType string) graph.Selector {
	selector := o.Selector
	selector.Types, selector.Latest, selector.Record = []string{artifactType}, false, nil
	return selector
}

// walkIndexes returns the graph below the roots, with only what their indexes have attached to the platforms.
func walkIndexes(ctx context.Context, view *graph.View, roots []graph.Root) (*graph.Graph, error) {
	return view.Walk(ctx, roots, graph.Walk{Follow: graph.Children | graph.InIndex, MaxDepth: 1, Trust: func(ctx context.Context, e graph.Edge) (bool, error) {
		if e.Relation == graph.IsAttached {
			return false, nil
		}
		return graph.OnlyIndexes(ctx, e)
	}})
}

// attestsAll reports whether an index has a matching attachment in it for each of its
// platforms. BuildKit writes none for the index itself, so that is all it can have.
func attestsAll(index *graph.Node, selector graph.Selector) bool {
	// Each nested index is judged once, however often it is listed.
	verdicts := map[*graph.Node]bool{}
	var judge func(*graph.Node) bool
	judge = func(n *graph.Node) bool {
		if verdict, known := verdicts[n]; known {
			return verdict
		}
		platforms, attested := 0, 0
		for i, child := range n.Children {
			if !attachment.IsPlatform(n.Manifest.Children[i]) {
				continue
			}
			platforms++
			// Another index may have an attachment for the same platform, and that does not count for this one.
			matches := func(a graph.Attachment) bool { return slices.Contains(n.Children, a.Node) && selector.Matches(a) }
			if judge(child) || !oci.IsIndexType(child.MediaType) && slices.ContainsFunc(child.Attachments, matches) {
				attested++
			}
		}
		verdicts[n] = platforms > 0 && attested == platforms
		return verdicts[n]
	}
	return judge(index)
}
