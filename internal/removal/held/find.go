package held

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// A writer of a listing spends no more than this on finding out whether the old one can go.
const (
	cheapTags    = 128
	cheapIndexes = 32
)

var errCostly = errors.New("there are too many indexes to read")

// Store is what Find looks through.
type Store interface {
	store.Source
	store.Inventoried
}

// Find resolves every tag of s, and reads every index that the store leads to.
func Find(ctx context.Context, s Store) (*Holders, error) {
	tags, err := store.ReadTags(ctx, s)
	if err != nil {
		return nil, fmt.Errorf("find out what the tags hold: %w", err)
	}
	h := New(tags)
	untagged, err := s.Inventory().Untagged(ctx)
	if err != nil {
		return nil, err
	}
	if err := h.explore(ctx, s, append(h.tagged(), untagged...), math.MaxInt64); err != nil {
		return nil, err
	}
	listings, err := store.Listings(ctx, s, tags)
	if err != nil {
		return nil, err
	}
	var hinted []oci.Descriptor
	for _, listing := range listings {
		hinted = append(append(hinted, listing.Entries...), oci.Descriptor{Digest: listing.Subject})
	}
	for _, tag := range tags {
		hinted = append(hinted, oci.Descriptor{Digest: tag.Subject})
	}
	return h, h.Consider(ctx, s, hinted)
}

// FindTagged is Find for the given tags alone.
func FindTagged(ctx context.Context, s store.Source, tags []store.Tag) (*Holders, error) {
	h := New(tags)
	return h, h.explore(ctx, s, h.tagged(), math.MaxInt64)
}

// Consider takes in the indexes among manifests that need not exist, or have a known type.
func (h *Holders) Consider(ctx context.Context, s store.Source, hinted []oci.Descriptor) error {
	hinted = slices.DeleteFunc(oci.Unique(hinted), func(desc oci.Descriptor) bool {
		known := h.noted[desc.Digest] || h.tagsOf[desc.Digest] != nil || h.listedBy[desc.Digest] != nil
		return known || desc.Digest.Validate() != nil || oci.IsManifestType(desc.MediaType) && !oci.IsIndexType(desc.MediaType)
	})
	found, err := parallel.Map(ctx, hinted, func(ctx context.Context, desc oci.Descriptor) (oci.Descriptor, error) {
		resolved, err := s.Resolve(ctx, string(desc.Digest))
		if store.IsUnreadable(err) {
			return desc, nil
		}
		return resolved, fault.NotFound.Ignore(err)
	})
	if err != nil {
		return err
	}
	return h.explore(ctx, s, found, math.MaxInt64)
}

// tagged returns what the tags name, apart from listings.
func (h *Holders) tagged() (descs []oci.Descriptor) {
	for _, tag := range h.Tags {
		if tag.Role != attachment.RoleListing && tag.Broken == nil {
			descs = append(descs, tag.Descriptor)
		}
	}
	return descs
}

// explore reads the indexes among the manifests, and those below them. It fails if they are more than budget.
func (h *Holders) explore(ctx context.Context, s store.Source, manifests []oci.Descriptor, budget int64) error {
	var roots []graph.Root
	for _, desc := range oci.Unique(manifests) {
		if desc.Digest != "" {
			roots = append(roots, graph.Root{Descriptor: desc})
		}
	}
	var reads atomic.Int64
	g, err := graph.NewView(s).Walk(ctx, roots, graph.Walk{
		Follow: graph.Children,
		Skip: func(e graph.Edge) bool {
			return h.noted[e.Digest] || oci.IsManifestType(e.MediaType) && !oci.IsIndexType(e.MediaType)
		},
		Trust: func(context.Context, graph.Edge) (bool, error) {
			if reads.Add(1) > budget {
				return false, errCostly
			}
			return false, nil
		},
	})
	if err != nil {
		return err
	}
	for _, n := range g.Nodes {
		if n.Manifest != nil {
			h.Note(n.Manifest)
		} else if n.Err != nil {
			h.noted[n.Digest], h.Gaps = true, append(h.Gaps, Gap{n.Descriptor, "the manifest " + string(n.Digest), n.Err})
		}
	}
	return nil
}
