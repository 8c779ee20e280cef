package display

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
)

// Removed is a plan as JSON shows it.
type Removed struct {
	// Deleted is false for a dry run, and for a plan that was declined.
	Deleted   bool              `json:"deleted"`
	Manifests []RemovedManifest `json:"manifests"`
	Listings  []string          `json:"listings"`
	Blobs     []digest.Digest   `json:"blobs"`
	Orphans   int               `json:"orphans"`
	Kept      []RemovedManifest `json:"kept,omitempty"`
	// Breaks holds the tags whose index lists the deleted manifest.
	Breaks []string `json:"breaks,omitempty"`
}

// RemovedManifest is one manifest of a plan.
type RemovedManifest struct {
	Content
	Reason  string   `json:"reason"`
	Tags    []string `json:"tags,omitempty"`
	OnlyTag bool     `json:"onlyTag,omitempty"`
}

// DescribePlan returns the JSON result for a plan.
func DescribePlan(ref reference.Reference, plan *removal.Plan, deleted bool) Removed {
	result := Removed{deleted, []RemovedManifest{}, []string{}, []digest.Digest{}, plan.Orphans, nil, plan.Breaks}
	for _, r := range plan.Removals {
		result.Manifests = append(result.Manifests, RemovedManifest{Describe(ref, r.Listed()), r.Reason, r.Tags, r.OnlyTag})
	}
	for _, kept := range plan.Kept {
		result.Kept = append(result.Kept, RemovedManifest{Content: Describe(ref, kept.Listed()), Reason: kept.Reason})
	}
	for _, listing := range plan.Listings {
		result.Listings = append(result.Listings, listing.Name)
	}
	for _, blob := range plan.Blobs {
		result.Blobs = append(result.Blobs, blob.Digest)
	}
	return result
}

// PlanLines lists what a plan removes, under a heading.
func PlanLines(heading string, plan *removal.Plan) []string {
	lines := []string{heading}
	for _, r := range plan.Removals {
		if r.OnlyTag {
			lines = append(lines, fmt.Sprintf("  tag      %s (%s; its manifest has other uses)", r.Link.Tag, r.Reason))
			continue
		}
		line := fmt.Sprintf("  manifest %s %s (%s)", r.Digest, cmp.Or(r.Type(), r.MediaType), r.Reason)
		if len(r.Tags) > 0 {
			line += " tags: " + strings.Join(r.Tags, ", ")
		}
		lines = append(lines, Escape(line))
	}
	for _, listing := range plan.Listings {
		lines = append(lines, fmt.Sprintf("  listing  %s (nothing left to list)", listing.Name))
	}
	for _, blob := range plan.Blobs {
		lines = append(lines, fmt.Sprintf("  blob     %s %s (unused)", blob.Digest, Size(blob.Size)))
	}
	if len(plan.Kept) > 0 {
		lines = append(lines, "Kept:")
	}
	for _, kept := range plan.Kept {
		lines = append(lines, Escape(fmt.Sprintf("  held     %s %s (%s)", kept.Digest, cmp.Or(kept.Type(), kept.MediaType), kept.Reason)))
	}
	return lines
}
