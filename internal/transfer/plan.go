// Package transfer copies from one store to another. It first makes a Plan, which
// is a plain value, and then applies it. copy, sync, backup and restore differ only in their roots.
package transfer

import (
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

// Side is the part of the target that something goes to.
type Side int

// The sides. Without a referrers repository, everything goes to Images.
const (
	Images Side = iota
	ReferrersRepo
)

// Plan is what a copy has to do, in the order in which it is done, and what it leaves out.
type Plan struct {
	// Marks are the subjects that the referrers repository has no mark for.
	Marks []Mark
	// Blobs are sent unless the target has them, which is only asked at that point.
	Blobs []Blob
	// Manifests are those that the target lacks.
	Manifests []Manifest
	// Listings are the referrers that the target does not list under their subject.
	Listings []Manifest
	Tags     []TagMove

	// Present holds the manifests that the target already has.
	Present []oci.Descriptor
	// LeftOut holds all that was seen and is not copied.
	LeftOut []Omission
	// Roots has an entry for each root, in their order.
	Roots []RootPlan
}

// Step is what all steps of a plan have in common.
type Step struct {
	// NeededBy holds the positions in Plan.Roots of the roots that fail if the step does.
	NeededBy []int
	// Round orders the steps of one kind. A step comes after all those of lower rounds.
	Round int
}

func (s *Step) step() *Step { return s }

// Mark is a mark to put.
type Mark struct {
	Step
	Subject digest.Digest
}

// Blob is a blob to send.
type Blob struct {
	Step
	oci.Descriptor
	Side Side
	// Expected says that the target has a manifest that uses it, and so most likely has the blob too.
	Expected bool
}

// Manifest is a manifest to put, or to list. It is put after its children and its subject.
type Manifest struct {
	Step
	*oci.Manifest
	Side Side
}

// TagMove points a tag to a manifest. The tags of attachments move first, from the
// deepest up, and a child's tag moves before its index's.
type TagMove struct {
	Step
	Tag  string
	Side Side
	// From is what the tag points to now. It is empty for a new tag.
	From digest.Digest
	To   *oci.Manifest
	// link and source are set for the tag of an attachment, where To may be merged from both sides.
	link   attachment.Link
	source *oci.Manifest
	// replaces says that the tag held a document which cannot be merged with that of the source.
	replaces bool
	// depth counts the attachments between a root and To, itself included.
	depth int
}

// Reason says why something is left out.
type Reason string

// The reasons.
const (
	// Excluded is what the user's flags have left out.
	Excluded Reason = "excluded"
	// Lost is an attachment that the source names, but does not have.
	Lost Reason = "lost"
	// NotCarried is an attachment whose tie to its subject cannot be made in the target.
	NotCarried Reason = "not-carried"
	// Refused is an image without a tag that has not passed a gate.
	Refused Reason = "refused"
	// UnknownTag is a tag that is named for a manifest by a convention that affix does not know.
	UnknownTag Reason = "unknown-tag"
)

// Omission is something that a copy has seen and does not take.
type Omission struct {
	Digest  digest.Digest `json:"digest,omitempty"`
	Tag     string        `json:"tag,omitempty"`
	Reason  Reason        `json:"reason"`
	Message string        `json:"message"`
}

// RootPlan is the share of a plan that one root needs.
type RootPlan struct {
	// Err says why the root cannot be copied. It then needs no step.
	Err error
	// Attachments counts all that the root has, new or not.
	Attachments int
	// Content holds the root's manifests and blobs among those of the plan.
	Content []oci.Descriptor
	// IsNew says that the target lacks the manifest of the root itself.
	IsNew bool
	// Links counts its marks, listings and tag moves.
	Links int
	// Created holds the root's tags that are new, Moved those that point to something else, and Kept those that NoClobber leaves.
	Created, Moved, Kept []string

	seen history
}

// Result is what a copy did for one root or, in a dry run, would do.
type Result struct {
	// Err is set if the root has failed. The other fields then tell only how far it came.
	Err error
	// Attachments counts all that the root has, new or not.
	Attachments int
	// Changes counts the manifests, blobs, listings and tags that the target lacked.
	Changes int
	// Bytes is what was sent. Content that roots share counts for the first of them that arrives.
	Bytes int64
	// IsNew, Created, Moved and Kept are as in RootPlan.
	IsNew                bool
	Created, Moved, Kept []string
}
