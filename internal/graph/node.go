// Package graph reads a store: it resolves references to roots, and walks from
// them through children and attachments. It changes nothing.
package graph

import (
	"cmp"
	"slices"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
)

// Node is a manifest that a walk has come to, with the links that it followed from there.
type Node struct {
	// Descriptor is what is known of the manifest, which may be only its digest.
	// Its type and annotations are the manifest's own.
	oci.Descriptor
	// Manifest is nil unless the manifest was read.
	Manifest *oci.Manifest
	// Err says why it could not be read: it is missing, damaged or cannot be verified.
	Err error
	// Skipped says that the walk was told not to enter it.
	Skipped bool

	// Children has a node for each of Manifest.Children, if children were followed.
	Children []*Node
	Subject  *Node
	// Attachments come oldest first.
	Attachments []Attachment
	// NotSelected holds the attachments that the walk's Select turned down.
	NotSelected []Attachment
	// Stale holds what the store lists as attached, but is gone, unreadable or has another subject.
	Stale []Attachment
	// OtherTags are named for this manifest, but follow no convention that affix knows.
	OtherTags []string

	// payload is set if the walk has opened the bundle.
	payload *payload
}

// NodeOf returns a node without links for a manifest that has been read.
func NodeOf(m *oci.Manifest) *Node { return &Node{Descriptor: m.Entry(), Manifest: m} }

// IsGone is true only if the store definitely does not have the manifest.
func (n *Node) IsGone() bool { return fault.NotFound.Matches(n.Err) }

// Date returns the creation time in the annotations. It fails if there is one that cannot be read.
func (n *Node) Date() (oci.Date, error) { return oci.DateIn(n.Annotations) }

// RefersTo returns the subject that the manifest names, or nil if it has none or was not read.
func (n *Node) RefersTo() *oci.Descriptor {
	if n.Manifest == nil {
		return nil
	}
	return n.Manifest.Subject
}

// Layers returns the layers, or nil if the manifest was not read.
func (n *Node) Layers() []oci.Descriptor {
	if n.Manifest == nil {
		return nil
	}
	return n.Manifest.Layers
}

// Attachment is a node together with the link that attaches it.
type Attachment struct {
	*Node
	Link attachment.Link
}

// Type returns the artifact type.
func (a Attachment) Type() string { return cmp.Or(a.Link.Type(a.Manifest), a.ArtifactType) }

// Kinds returns the names, such as sbom, that the attachment stands for.
func (a Attachment) Kinds() []string {
	if a.payload != nil {
		return kind.OfPredicates(a.Type(), a.payload.predicates)
	}
	return kind.Of(a.Type(), a.Annotations, a.Layers())
}

// Listed returns the entry that a list of referrers would have for the attachment.
func (a Attachment) Listed() oci.Descriptor {
	entry := a.Descriptor
	entry.ArtifactType = a.Type()
	return entry
}

// holds reports whether it is really attached, as far as the walk has looked.
func (a Attachment) holds() bool {
	if a.Manifest != nil {
		return a.Link.Holds(a.Manifest)
	}
	return a.Err == nil
}

// tidy drops repeats and puts the oldest first, in an order that does not depend on the store.
func tidy(found []Attachment) []Attachment {
	// Of several links to one manifest, that of its index says the most, and that of a layout the least.
	rank := map[attachment.Tie]int{attachment.ByIndex: -1, attachment.ByLayout: 1}
	slices.SortFunc(found, func(a, b Attachment) int {
		createdA, _ := oci.CreatedIn(a.Annotations)
		createdB, _ := oci.CreatedIn(b.Annotations)
		return cmp.Or(createdA.Compare(createdB), cmp.Compare(a.Digest, b.Digest), cmp.Compare(a.Link.Tag, b.Link.Tag),
			cmp.Compare(rank[a.Link.Tie()], rank[b.Link.Tie()]))
	})
	return slices.CompactFunc(found, func(a, b Attachment) bool { return a.Digest == b.Digest && a.Link.Tag == b.Link.Tag })
}
