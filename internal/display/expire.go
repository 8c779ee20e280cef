package display

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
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
	// Deleted says that the tag has gone, and Error why it has not.
	Deleted bool   `json:"deleted"`
	Error   string `json:"error,omitempty"`
}

// DescribeExpiry returns the JSON result for the plan of an expiry.
func DescribeExpiry(ref reference.Reference, plan *removal.Plan, deleted bool, failure error) Expired {
	result := Expired{Repository: ref.Path(), Tags: []TagVerdict{}, Removed: DescribePlan(ref, plan, deleted), Bytes: plan.Bytes}
	for _, v := range plan.Verdicts {
		verdict := TagVerdict{Tag: v.Tag, Digest: v.Digest, Created: v.Created, Expired: v.Goes, Reason: v.Reason, Deleted: v.IsGone}
		if v.Err != nil {
			verdict.Error = v.Err.Error()
		}
		result.Tags = append(result.Tags, verdict)
	}
	if failure != nil {
		result.Error = failure.Error()
	}
	return result
}

// ExpiryLines gives a line for each chosen tag, under the name of its repository. If the plan has run, the lines tell what happened.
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
		switch holder := holders[v.Digest]; {
		case !v.Goes:
		case !v.IsGone && errors.Is(v.Err, store.ErrMayBeDeleted):
			action, reason = "failed", reason+", and it is not known whether it has gone"
		case plan.HasRun && !v.IsGone:
			action, reason = "failed", reason+", but it is still there"
		case holder != "":
			action, reason = "untag", reason+"; the image stays, as "+holder
		default:
			action = "delete"
		}
		lines = append(lines, Escape(fmt.Sprintf("  %-6s  %-*s  %-10s  %s", action, width, v.Tag, date, reason)))
	}
	return lines
}

// ExpirySummary counts what a plan removes, or has removed.
func ExpirySummary(plan *removal.Plan) string {
	tags := slices.DeleteFunc(plan.DueTags(), func(v removal.Verdict) bool { return plan.HasRun && !v.IsGone })
	manifests := 0
	for _, r := range plan.Removals {
		if !r.OnlyTag {
			manifests++
		}
	}
	return fmt.Sprintf("%d of %s and %s (%s)", len(tags), Plural(len(plan.Verdicts), "chosen tag"), Plural(manifests, "manifest"), Size(plan.Bytes))
}
