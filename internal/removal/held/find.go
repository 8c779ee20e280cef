package held

import (
	"context"
	"fmt"

	"github.com/affix-oci/affix/internal/graph"
)

// Find returns the tags within the scope, and the indexes that it leads to. It reads no other manifest.
func Find(ctx context.Context, s graph.Surveyed, scope graph.Scope) (*Holders, error) {
	scope.OnlyIndexes = true
	v, err := graph.TakeSurvey(ctx, s, scope)
	if err != nil {
		return nil, fmt.Errorf("find out what the tags hold: %w", err)
	}
	h := New(v.Tags)
	for _, n := range v.Nodes {
		h.Note(n.Manifest)
	}
	for _, n := range v.Unread {
		h.Gaps = append(h.Gaps, Gap{n.Descriptor, "the manifest " + string(n.Digest), n.Err})
	}
	return h, nil
}
