// Package transfer copies from one store to another. It first makes a Plan, which
// is a plain value, and then applies it. copy, sync, backup and restore differ only in their roots.
package transfer

import (
	"slices"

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
	Marks []digest.Digest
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

// Blob is a blob to send.
type Blob struct {
	oci.Descriptor
	Side Side
	// Expected says that the target has a manifest that uses it, and so most likely has the blob too.
	Expected bool
}

// Manifest is a manifest to put, or to list.
type Manifest struct {
	*oci.Manifest
	Side Side
	// Round orders the puts: a manifest comes after its children and its subject.
	Round int
}

// TagMove points a tag to a manifest.
type TagMove struct {
	Tag  string
	Side Side
	// From is what the tag points to now. It is empty for a new tag.
	From digest.Digest
	To   *oci.Manifest
	// Round orders the moves: the tags of attachments come first, and a child's tag before its index's.
	Round int

	// link and source are set for the tag of an attachment, where To may be merged from both sides.
	link   attachment.Link
	source *oci.Manifest
	// replaces says that the tag held a document which cannot be merged with that of the source.
	replaces bool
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
	// Attachments counts all that the root has, new or not.
	Attachments int
	// Content holds the root's manifests and blobs among those of the plan.
	Content []oci.Descriptor
	// Links counts its marks, listings and tag moves.
	Links int
	// Created holds the root's tags that are new, Moved those that point to something else, and Kept those that NoClobber leaves.
	Created, Moved, Kept []string
}

// Result is what a copy did for one root or, in a dry run, would do.
type Result struct {
	// Attachments counts all that the root has, new or not.
	Attachments int
	// Changes counts the manifests, blobs, listings and tags that the target lacked.
	Changes int
	// Bytes is what was sent. Content that roots share counts for the first of them.
	Bytes int64
	// Created, Moved and Kept are as in RootPlan.
	Created, Moved, Kept []string
}

// results adds up each root's share of what was sent. taken holds the new tags that another writer set first.
func (p *Plan) results(sent map[digest.Digest]bool, taken map[string]bool) []Result {
	results, counted := make([]Result, len(p.Roots)), map[digest.Digest]bool{}
	for i, root := range p.Roots {
		r := Result{Attachments: root.Attachments, Changes: root.Links, Moved: root.Moved, Kept: slices.Clone(root.Kept)}
		for _, tag := range root.Created {
			if taken[tag] {
				r.Kept = append(r.Kept, tag)
			} else {
				r.Created = append(r.Created, tag)
			}
		}
		for _, desc := range root.Content {
			if sent[desc.Digest] {
				r.Changes++
			}
			if sent[desc.Digest] && !counted[desc.Digest] {
				counted[desc.Digest] = true
				r.Bytes += desc.Size
			}
		}
		results[i] = r
	}
	return results
}
