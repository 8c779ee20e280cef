package inspect

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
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

// walkIndexes returns the graph below the roots, with what the links attach to the platforms.
func (o DiscoverOptions) walkIndexes(ctx context.Context, view *graph.View, roots []graph.Root, links graph.Links) (*graph.Graph, error) {
	trust := func(ctx context.Context, e graph.Edge) (bool, error) {
		if e.Relation == graph.IsAttached || !attachment.IsPlatform(e.Descriptor) {
			return false, nil
		}
		return graph.OnlyIndexes(ctx, e)
	}
	return view.Walk(ctx, roots, graph.Walk{Follow: graph.Children | links, MaxDepth: 1, Select: o.counts, Trust: trust, OpenBundles: o.goesByKind()})
}

// isPlatform also counts a child that could be run, although its entry calls it an attestation or the like.
func isPlatform(entry oci.Descriptor, child *graph.Node) bool {
	return attachment.IsPlatform(entry) || looksRunnable(child.Manifest) || len(child.Children) > 0
}

// describesPlatform reports whether a required type or name tells of the content of an image, so
// that an index has it if all its platforms do. A signature is not such: it vouches for the index itself.
func describesPlatform(required string) bool {
	names := kind.Of(required, nil, nil)
	if kind.IsName(required) {
		names = []string{required}
	}
	return len(names) > 0 && !slices.Contains(names, kind.Signature)
}

// attestsAll reports whether each platform of an index has an attachment that matches the selector's one type.
// An entry of the index always counts, since BuildKit writes none for the index itself.
func attestsAll(ctx context.Context, index *graph.Node, selector graph.Selector) bool {
	anyTie := describesPlatform(selector.Types[0])
	// Each nested index is judged once, however often it is listed.
	verdicts := map[*graph.Node]bool{}
	var judge func(*graph.Node) bool
	judge = func(n *graph.Node) bool {
		if verdict, known := verdicts[n]; known {
			return verdict
		}
		platforms, attested := 0, 0
		for i, child := range n.Children {
			if !isPlatform(n.Manifest.Children[i], child) {
				continue
			}
			platforms++
			matches := func(a graph.Attachment) bool {
				if a.Link.Tie() != attachment.ByIndex {
					return anyTie && selector.Matches(ctx, a)
				}
				// Another index may have an entry for the same platform, and that does not count for this one.
				return !oci.IsIndexType(child.MediaType) && slices.Contains(n.Children, a.Node) && selector.Matches(ctx, a)
			}
			if judge(child) || slices.ContainsFunc(child.Attachments, matches) {
				attested++
			}
		}
		verdicts[n] = platforms > 0 && attested == platforms
		return verdicts[n]
	}
	return judge(index)
}
