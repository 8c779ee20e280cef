package display

import (
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
)

// Expired is the JSON result of an expiry in one repository.
type Expired struct {
	Repository string       `json:"repository"`
	Tags       []TagVerdict `json:"tags"`
	Removed
	// Bytes is what only the deleted manifests used.
	Bytes int64  `json:"bytes"`
	Error string `json:"error,omitempty"`
}

// TagVerdict says whether a tag has expired.
type TagVerdict struct {
	Tag     string        `json:"tag"`
	Digest  digest.Digest `json:"digest,omitempty"`
	Created time.Time     `json:"created,omitzero"`
	Expired bool          `json:"expired"`
	Reason  string        `json:"reason"`
}

// DescribeExpiry returns the JSON result for the plan of an expiry.
func DescribeExpiry(ref reference.Reference, plan *removal.Plan, deleted bool, failure error) Expired {
	result := Expired{Repository: ref.Path(), Tags: []TagVerdict{}, Removed: DescribePlan(ref, plan, deleted), Bytes: plan.Bytes}
	for _, v := range plan.Verdicts {
		result.Tags = append(result.Tags, TagVerdict{v.Tag, v.Digest, v.Created, v.Goes, v.Reason})
	}
	if failure != nil {
		result.Error = failure.Error()
	}
	return result
}

// ExpiryLines gives a line for each chosen tag, under the name of its repository.
func ExpiryLines(ref reference.Reference, plan *removal.Plan) []string {
	width, holders := 0, map[digest.Digest]string{}
	for _, v := range plan.Verdicts {
		width = max(width, len(v.Tag))
	}
	for _, kept := range plan.Kept {
		holders[kept.Digest] = kept.Reason
	}
	lines := []string{Escape(ref.Path())}
	for _, v := range plan.Verdicts {
		action, date, reason := "keep", "unknown", v.Reason
		if !v.Created.IsZero() {
			date = v.Created.UTC().Format(time.DateOnly)
		}
		if holder := holders[v.Digest]; v.Goes && holder != "" {
			action, reason = "untag", reason+"; the image stays, as "+holder
		} else if v.Goes {
			action = "delete"
		}
		lines = append(lines, Escape(fmt.Sprintf("  %-6s  %-*s  %-10s  %s", action, width, v.Tag, date, reason)))
	}
	return lines
}

// ExpirySummary counts what a plan removes.
func ExpirySummary(plan *removal.Plan) string {
	manifests := 0
	for _, r := range plan.Removals {
		if !r.OnlyTag {
			manifests++
		}
	}
	return fmt.Sprintf("%d of %s and %s (%s)", len(plan.DueTags()), Plural(len(plan.Verdicts), "chosen tag"), Plural(manifests, "manifest"), Size(plan.Bytes))
}
