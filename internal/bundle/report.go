package bundle

import (
	"cmp"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/mirror"
)

// Report says what a backup has done or, in a dry run, would do.
type Report struct {
	DryRun bool   `json:"dryRun"`
	Output string `json:"output"`
	// Size is that of the archive. In a dry run, it is the size without compression.
	Size    int64            `json:"size"`
	Images  []Item           `json:"images"`
	Base    *BaseShare       `json:"base,omitempty"`
	LeftOut []mirror.LeftOut `json:"leftOut,omitempty"`
}

// BaseShare is what a delta leaves to its base.
type BaseShare struct {
	Name  string `json:"name"`
	Bytes int64  `json:"bytes"`
}

// Item is an image of a backup, or a repository that has failed as a whole.
type Item struct {
	Source string        `json:"source"`
	Digest digest.Digest `json:"digest,omitempty"`
	// SourceDigest differs from Digest if platforms were picked.
	SourceDigest digest.Digest `json:"sourceDigest,omitempty"`
	Attachments  int           `json:"attachments"`
	Status       ItemStatus    `json:"status"`
	Error        string        `json:"error,omitempty"`
	Refused      bool          `json:"refused,omitempty"`
}

// ItemStatus is what became of an image.
type ItemStatus string

// The statuses.
const (
	ItemSaved  ItemStatus = "saved"
	ItemFound  ItemStatus = "found" // and not written: in a dry run, or since something else has failed
	ItemFailed ItemStatus = "failed"
)

// Add lists the images of a backup, with this status unless they have failed.
func (r *Report) Add(saved *Saved, status ItemStatus) {
	var results []mirror.Result
	for _, source := range slices.Sorted(maps.Keys(saved.Images)) {
		results = append(results, saved.Images[source]...)
	}
	r.LeftOut = saved.LeftOut
	for _, result := range slices.Concat(results, saved.untagged, saved.failed) {
		name := nameOf(result.Tag, cmp.Or(result.SourceDigest, result.Digest))
		item := Item{Source: name.In(result.Source), Digest: result.Digest, SourceDigest: result.SourceDigest, Attachments: result.Attachments, Status: status}
		if result.Err != nil {
			item.Status, item.Error, item.Refused = ItemFailed, result.Err.Error(), result.Refused
		}
		// Such a tag comes with its subject, unless it is asked for by name.
		_, subject := attachment.RoleByName(result.Tag)
		if subject == "" || subject == result.Digest || result.Err != nil || saved.isAsked(result) {
			r.Images = append(r.Images, item)
		}
	}
}
