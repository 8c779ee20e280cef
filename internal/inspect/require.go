package inspect

import (
	"context"
	"fmt"
	"slices"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
)

// Gate is what an image must have attached before it is copied. The zero value lets everything pass.
type Gate struct {
	// Require names types or kinds. Each of them must be attached.
	Require []string
	// Children asks that of each platform too.
	Children bool
}

// CheckSelector fails if a copy with this selector is bound to leave out something that is required.
func (g Gate) CheckSelector(selector graph.Selector) error {
	if selector.Latest && len(selector.Types) == 0 && len(g.Require) > 1 {
		return fault.Usage.Errorf("--latest copies only one attachment, and several are required; name each of them with --artifact-type too")
	}
	for _, required := range g.Require {
		if len(selector.Types) > 0 && !slices.ContainsFunc(selector.Types, func(selected string) bool { return mayOverlap(required, selected) }) {
			return fault.Usage.Errorf("%s is required, but --artifact-type would leave it out of the copy; add --artifact-type %[1]s", required)
		}
	}
	return nil
}

// mayOverlap reports whether one attachment can match both. A wrapper, such as a Sigstore bundle, can be of any kind.
func mayOverlap(a, b string) bool {
	if kind.IsName(b) {
		a, b = b, a
	}
	if a == b || !kind.IsName(a) || kind.IsName(b) {
		return a == b
	}
	kinds := kind.Of(b, nil, nil)
	return len(kinds) == 0 && slices.Contains(kind.Types(), b) || slices.Contains(kinds, a)
}

// check fails unless root has what is required, and a copy with the selector takes it along.
func (g Gate) check(ctx context.Context, view *graph.View, root graph.Root, selector graph.Selector) error {
	if len(g.Require) == 0 {
		return nil
	}
	root.InIndex = nil // what only the index has for a platform stays behind with the index
	if err := g.judge(ctx, view, root, graph.Selector{}); err != nil || selector.IsZero() {
		return err
	}
	err := g.judge(ctx, view, root, selector)
	if fault.Check.Matches(err) {
		return fault.Usage.Wrap(fmt.Errorf("the flags that choose attachments would leave out what is required; in the copy, %w", err))
	}
	return err
}

func (g Gate) judge(ctx context.Context, view *graph.View, root graph.Root, selector graph.Selector) error {
	opts := DiscoverOptions{Require: g.Require, Children: g.Children, Depth: 1, Selector: graph.Selector{ByKind: true}}
	opts.countsByKind = selector.HasKind()
	// Only what a copy carries counts. An entry of the index comes along whatever is selected.
	opts.counts = func(ctx context.Context, _ int, found []graph.Attachment) (carried []graph.Attachment) {
		var selectable []graph.Attachment
		for _, a := range found {
			switch a.Link.Tie() {
			case attachment.ByIndex:
				carried = append(carried, a)
			case attachment.BySubject, attachment.ByTag:
				selectable = append(selectable, a)
			default:
			}
		}
		return append(carried, selector.Apply(ctx, selectable)...)
	}
	roots := []graph.Root{root}
	found, err := view.Walk(ctx, roots, opts.walk(view.Store))
	if err != nil {
		return err
	}
	trees, err := opts.trees(ctx, view, found, roots)
	if err != nil {
		return err
	}
	return trees[0].Unmet()
}
