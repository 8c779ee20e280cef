package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// findOmissions notes all that the walk has seen and the shares do not hold.
func (p *planner) findOmissions(ctx context.Context, g *graph.Graph, starts []*start) error {
	note := func(d digest.Digest, tag string, reason Reason, format string, args ...any) {
		if _, copied := p.seen.reached[d]; !copied || tag != "" {
			p.leftOut = append(p.leftOut, Omission{d, tag, reason, fmt.Sprintf(format, args...)})
		}
	}
	rootTags := map[string]bool{}
	for _, s := range starts {
		for _, tag := range s.tags {
			rootTags[tag] = true
		}
		for _, tag := range s.kept {
			note("", tag, Excluded, "the tag %s points to something else in the target", tag)
		}
		for _, root := range s.roots {
			for _, link := range root.InIndex {
				reason := NotCarried
				if !p.opts.Recursive {
					reason = Excluded
				}
				note(link.Digest, "", reason, "leaving out the %s %s: it is part of the index, so it does not come along with one platform alone", link.Convention.Name, link.Digest)
			}
		}
	}
	for _, n := range g.Nodes {
		for _, a := range n.NotSelected {
			note(a.Digest, a.Link.Tag, Excluded, "%s, which is attached to %s, was not selected", a.Digest, n.Digest)
		}
		for _, a := range n.Stale {
			if a.IsGone() {
				note(a.Digest, a.Link.Tag, Lost, lostAttachment, a.Digest, n.Digest)
			}
		}
		for _, a := range n.Attachments {
			if a.Link.Tie() == attachment.ByLayout {
				note(a.Digest, "", NotCarried, "the %s %s is attached to %s only in the layout's index.json, and the target cannot keep that tie", a.Link.Convention.Name, a.Digest, n.Digest)
			}
		}
		for _, tag := range n.OtherTags {
			if p.sourceTags == nil && !rootTags[tag] {
				note("", tag, UnknownTag, "leaving out the tag %s: it is named for %s, but is no kind of attachment that affix knows; copy it by its name", tag, oci.Short(n.Digest))
			}
		}
	}
	entries, ok := p.from.(store.Entries)
	if !ok || !p.opts.Recursive {
		return nil
	}
	lost, err := entries.LostReferrers(ctx, p.opts.Scrutiny >= CheckBlobs)
	for _, link := range slices.DeleteFunc(lost, func(link attachment.Link) bool { return link.Subject != "" && !p.seen.reached[link.Subject] }) {
		if link.Subject == "" {
			note(link.Digest, "", Lost, "the source has lost the manifest %s, which may have been an attachment", link.Digest)
		} else {
			note(link.Digest, "", Lost, lostAttachment, link.Digest, link.Subject)
		}
	}
	return err
}

const lostAttachment = "the source lists %s as attached to %s, but does not have it"
