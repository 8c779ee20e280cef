package inspect

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/verify"
)

// Checkpoint judges all that is copied from one source. It is safe for concurrent use.
// The copy should use the same views, so that it gets the attachments that were judged.
type Checkpoint struct {
	Gate Gate
	// Selector is that of the copy.
	Selector graph.Selector
	// Verifier may be nil. It gets the images by their name in Source.
	Verifier *verify.Verifier
	Source   reference.Reference

	mu       sync.Mutex
	admitted []graph.Root
}

// Refusal is the error for an image that was judged, and did not pass.
type Refusal struct{ error }

func (r Refusal) Unwrap() error { return r.error }

// IsRefusal reports whether err is a verdict, and not a failure to reach one.
func IsRefusal(err error) bool { return errors.As(err, new(Refusal)) }

// IsOpen reports whether everything passes.
func (c *Checkpoint) IsOpen() bool { return len(c.Gate.Require) == 0 && c.Verifier == nil }

// Admit judges a root, which then vouches for its platforms.
func (c *Checkpoint) Admit(ctx context.Context, view *graph.View, root graph.Root) error {
	if err := c.judge(ctx, view, root); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if oci.IsIndexType(root.MediaType) && !c.IsOpen() {
		c.admitted = append(c.admitted, root)
	}
	return nil
}

func (c *Checkpoint) judge(ctx context.Context, view *graph.View, root graph.Root) error {
	err := c.Gate.check(ctx, view, root, c.Selector)
	if err == nil {
		err = c.Verifier.Verify(ctx, c.Source.At(root.Named()))
	}
	if ctx.Err() == nil && (fault.Check.Matches(err) || fault.Usage.Matches(err)) {
		return Refusal{err}
	}
	return err
}

// Passengers returns the function that judges what admitted roots bring along, or nil if everything passes.
func (c *Checkpoint) Passengers() func(context.Context, *graph.View, *graph.Graph) error {
	if c.IsOpen() {
		return nil
	}
	return func(ctx context.Context, view *graph.View, g *graph.Graph) error {
		return (&passengers{Checkpoint: c, view: view, graph: g, cleared: map[*graph.Node]bool{}}).admit(ctx)
	}
}

// vouchesFor reports whether d is listed by an index that has been admitted.
func (c *Checkpoint) vouchesFor(ctx context.Context, view *graph.View, d digest.Digest) (bool, error) {
	c.mu.Lock()
	admitted := slices.Clone(c.admitted)
	c.mu.Unlock()
	g, err := view.Walk(ctx, admitted, graph.Walk{Follow: graph.Children, Trust: graph.OnlyIndexes})
	return err == nil && g.Node(d) != nil, err
}
