package graph

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Survey is everything in a store that can be found: from tags, from untagged
// entries and from listings, and on through every link.
type Survey struct {
	Tags     []store.Tag
	Listings []store.Listing
	// Untagged holds the entries that have no tag.
	Untagged []oci.Descriptor
	// Nodes holds every manifest that could be read.
	Nodes []*Node
	// Damaged holds the manifests that are there and cannot be read, sorted by digest.
	Damaged []*Node
	// Absent holds a node for each subject that is gone, with what is attached to it.
	Absent []*Node
	// Unlisted holds the referrers that the store does not list. They count among the attachments of their subject.
	Unlisted []*Node

	graph *Graph
}

// Surveyed is a store that can be looked through as a whole.
type Surveyed interface {
	store.Source
	store.Inventoried
}

// TakeSurvey reads all that can be found in s.
func TakeSurvey(ctx context.Context, s Surveyed) (_ *Survey, err error) {
	v := &Survey{}
	if v.Tags, err = store.ReadTags(ctx, s); err != nil {
		return nil, err
	}
	if v.Listings, err = store.Listings(ctx, s, v.Tags); err != nil {
		return nil, err
	}
	if v.Untagged, err = s.Inventory().Untagged(ctx); err != nil {
		return nil, err
	}
	starts, subjects, names := slices.Clone(v.Untagged), []digest.Digest{}, []string{}
	for _, listing := range v.Listings {
		starts, subjects = append(starts, listing.Entries...), append(subjects, listing.Subject)
	}
	for _, tag := range v.Tags {
		names = append(names, tag.Name)
		if tag.Role != attachment.RoleListing && oci.MayBeManifest(tag.MediaType) {
			starts, subjects = append(starts, tag.Descriptor), append(subjects, tag.Subject)
		}
	}
	for _, d := range subjects {
		starts = append(starts, oci.Descriptor{Digest: d})
	}
	var roots []Root
	for _, desc := range oci.Unique(starts) {
		if desc.Digest != "" {
			roots = append(roots, Root{Descriptor: desc})
		}
	}
	view := &View{Store: s, Tags: IndexTags(names)}
	if v.graph, err = view.Walk(ctx, roots, Walk{Follow: Children | Subjects | Siblings | Attachments}); err != nil {
		return nil, err
	}
	v.sortOut(subjects)
	return v, nil
}

// Node returns the manifest d, or nil if it was not found or cannot be read.
func (v *Survey) Node(d digest.Digest) *Node {
	if n := v.graph.Node(d); n != nil && n.Manifest != nil {
		return n
	}
	return nil
}

// IsGone is true only of a manifest that the store definitely does not have.
func (v *Survey) IsGone(d digest.Digest) bool {
	n := v.graph.Node(d)
	return n != nil && n.IsGone()
}

// sortOut fills in the lists of nodes. subjects are those that tags and listings are named for.
func (v *Survey) sortOut(subjects []digest.Digest) {
	listed := map[*Node]bool{}
	for _, n := range v.graph.Nodes {
		if n.Manifest != nil {
			v.Nodes = append(v.Nodes, n)
		}
		if n.Subject != nil {
			subjects = append(subjects, n.Subject.Digest)
		}
		for _, a := range n.Attachments {
			listed[a.Node] = listed[a.Node] || a.Link.Tie() == attachment.BySubject
		}
	}
	for _, n := range v.graph.byDigest {
		if store.IsUnreadable(n.Err) && n.Digest.Validate() == nil {
			v.Damaged = append(v.Damaged, n)
		}
	}
	slices.SortFunc(v.Damaged, func(a, b *Node) int { return cmp.Compare(a.Digest, b.Digest) })
	slices.Sort(subjects)
	for _, d := range slices.Compact(subjects) {
		if v.IsGone(d) {
			v.Absent = append(v.Absent, v.graph.Node(d))
		}
	}
	grown := map[*Node]bool{}
	for _, n := range v.Nodes {
		if subject := n.Subject; subject != nil && !listed[n] && (subject.Manifest != nil || subject.IsGone()) {
			v.Unlisted, grown[subject] = append(v.Unlisted, n), true
			subject.Attachments = append(subject.Attachments, Attachment{n, attachment.BySubjectLink(subject.Digest, n.Descriptor)})
		}
	}
	for subject := range grown {
		subject.Attachments = tidy(subject.Attachments)
	}
}
