package graph

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Survey is everything in a store that can be found: from tags, from untagged
// entries and from listings, and on through every link.
type Survey struct {
	*walker
	Tags     []store.Tag
	Listings []store.Listing
	// Untagged holds the entries that have no tag.
	Untagged []oci.Descriptor
	// Absent holds a node for each subject that is gone, with what is attached to it.
	Absent []*Node
	// unlisted holds the referrers that the store does not list for their subject.
	unlisted []*Node

	mu sync.Mutex
	// Damaged holds the manifests that are there and cannot be read.
	Damaged map[digest.Digest]error
}

// Surveyed is a store that can be looked through as a whole.
type Surveyed interface {
	store.Source
	store.Inventory
}

// TakeSurvey reads all that can be found in s.
func TakeSurvey(ctx context.Context, s Surveyed) (*Survey, error) {
	v := &Survey{Damaged: map[digest.Digest]error{}}
	v.walker = newWalker(s, follow{children: true, attachments: true, tolerant: true, damaged: func(d digest.Digest, err error) {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.Damaged[d] = err
	}})
	starts, err := v.starts(ctx, s)
	if err != nil {
		return nil, err
	}
	// Subjects are walked as roots, so that their other attachments are found too.
	for followed := 0; len(starts) > 0; {
		if err := v.walkFrom(ctx, starts); err != nil {
			return nil, err
		}
		starts = nil
		for _, n := range v.order[followed:] {
			if n.Subject != nil {
				starts = append(starts, *n.Subject)
			}
		}
		followed = len(v.order)
	}
	return v, v.findAbsent(ctx)
}

// Nodes returns every manifest that was found.
func (v *Survey) Nodes() []*Node { return v.order }

// Node returns the manifest d, or nil if it was not found.
func (v *Survey) Node(d digest.Digest) *Node { return v.nodes[d] }

func (v *Survey) starts(ctx context.Context, s Surveyed) (starts []oci.Descriptor, err error) {
	if v.Tags, err = store.ReadTags(ctx, s); err != nil {
		return nil, err
	}
	if v.Listings, err = store.Listings(ctx, s, v.Tags); err != nil {
		return nil, err
	}
	if v.Untagged, err = s.Untagged(ctx); err != nil {
		return nil, err
	}
	starts = slices.Clone(v.Untagged)
	for _, listing := range v.Listings {
		starts = append(append(starts, listing.Entries...), oci.Descriptor{Digest: listing.Subject})
	}
	names := map[string]bool{}
	defer v.knowTags(names)
	for _, tag := range v.Tags {
		names[tag.Name] = true
		if tag.Role != attachment.RoleListing && oci.MayBeManifest(tag.MediaType) {
			starts = append(starts, oci.Descriptor{Digest: tag.Digest}, oci.Descriptor{Digest: tag.Subject})
		}
	}
	return slices.DeleteFunc(starts, func(desc oci.Descriptor) bool { return desc.Digest == "" }), nil
}

func (v *Survey) walkFrom(ctx context.Context, starts []oci.Descriptor) error {
	if err := v.load(ctx, starts); err != nil {
		return err
	}
	var roots []*oci.Manifest
	for _, desc := range starts {
		if n := v.nodes[desc.Digest]; n != nil {
			roots = append(roots, n.Manifest)
		}
	}
	_, err := v.walk(ctx, roots...)
	return err
}

// IsGone is true only of a manifest that the store definitely does not have.
func (v *Survey) IsGone(d digest.Digest) bool {
	n, asked := v.nodes[d]
	return asked && n == nil && v.Damaged[d] == nil && oci.Verifiable(d) == nil
}

// findAbsent lists what is attached to each subject that is gone, and adds the
// referrers that no listing has.
func (v *Survey) findAbsent(ctx context.Context) error {
	subjects := map[digest.Digest]*Node{}
	note := func(d digest.Digest) {
		if v.IsGone(d) && subjects[d] == nil {
			subjects[d] = &Node{Manifest: &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}}
		}
	}
	for _, listing := range v.Listings {
		note(listing.Subject)
	}
	for _, tag := range v.Tags {
		note(tag.Subject)
	}
	for _, n := range v.order {
		if n.Subject != nil {
			note(n.Subject.Digest)
		}
	}
	for _, d := range slices.Sorted(maps.Keys(subjects)) {
		v.Absent = append(v.Absent, subjects[d])
	}
	if err := v.exhaust(ctx, v.Absent); err != nil {
		return err
	}
	attached, grown := map[*Node]bool{}, map[*Node]bool{}
	for _, n := range slices.Concat(v.order, v.Absent) {
		for _, a := range n.Attachments {
			attached[a.Node] = attached[a.Node] || a.CosignTag == ""
		}
	}
	for _, n := range v.order {
		if n.Subject == nil || attached[n] || v.nodes[n.Subject.Digest] == nil && !v.IsGone(n.Subject.Digest) {
			continue
		}
		v.unlisted = append(v.unlisted, n)
		subject := v.nodes[n.Subject.Digest]
		if subject == nil {
			subject = subjects[n.Subject.Digest]
		}
		if subject != nil {
			subject.Attachments = append(subject.Attachments, Attachment{Node: n})
			grown[subject] = true
		}
	}
	for subject := range grown {
		sortAttachments(subject.Attachments)
	}
	return nil
}
