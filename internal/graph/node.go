package graph

import (
	"cmp"
	"sync"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
)

// Node is a manifest with the links that a walk followed from it. Where the walk
// took a link's word for it, the manifest has no content.
type Node struct {
	*oci.Manifest
	// ChildNodes matches Children, with nil for one that is missing.
	ChildNodes  []*Node
	SubjectNode *Node
	// Attachments come oldest first.
	Attachments []Attachment
	// Stale holds the listed referrers that are gone or have another subject.
	Stale []oci.Descriptor

	// attestations are what the indexes that list it keep about it.
	attestations []oci.Descriptor
	depth        int // attachment links between a root and here
	// asSubject marks a node reached only as a subject, whose attachments are not ours to follow.
	asSubject bool
	queued    bool
	warnOnce  sync.Once
}

// Attachment is a referrer, a manifest under a cosign tag, or a build attestation.
type Attachment struct {
	*Node
	CosignTag string
	// InIndex marks a build attestation, which is a child of its platform's index.
	InIndex bool
}

// Type is the artifact type. A cosign tag has the one that cosign gives such
// referrers, and a build attestation that declares none has that of its layers.
func (a Attachment) Type() string {
	switch {
	case a.CosignTag != "":
		return attachment.CosignType(a.CosignTag)
	case a.InIndex:
		return cmp.Or(a.ArtifactType, attachment.TypeInToto)
	}
	return a.Manifest.Type()
}

// Kinds returns the names, such as sbom, that the attachment stands for.
func (a Attachment) Kinds() []string { return kind.Of(a.Type(), a.Annotations, a.Layers) }

// Listed is how a list of referrers would describe the attachment.
func (a Attachment) Listed() oci.Descriptor {
	entry := a.Entry()
	entry.ArtifactType = a.Type()
	return entry
}
