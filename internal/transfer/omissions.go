package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// omissions returns all that the walk has seen and the share does not hold.
func (s *share) omissions() (leftOut []Omission) {
	note := func(d digest.Digest, tag string, reason Reason, format string, args ...any) {
		leftOut = append(leftOut, Omission{d, tag, reason, fmt.Sprintf(format, args...)})
	}
	for _, tag := range s.kept {
		note("", tag, Excluded, "the tag %s points to something else in the target", tag)
	}
	for _, root := range s.roots {
		for _, link := range root.InIndex {
			reason := NotCarried
			if !s.opts.Recursive {
				reason = Excluded
			}
			note(link.Digest, "", reason, "leaving out the %s %s: it is part of the index, so it does not come along with one platform alone", link.Convention.Name, link.Digest)
		}
	}

	for _, n := range s.graph.Nodes {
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
			if s.sourceTags == nil {
				note("", tag, UnknownTag, "leaving out the tag %s: it is named for %s, but is no kind of attachment that affix knows; copy it by its name", tag, oci.Short(n.Digest))
			}
		}
	}
	return leftOut
}

// lostEntries returns the entries of the source that may have been attached to what the plan takes. It reads all of them.
func (p *planner) lostEntries(ctx context.Context, plan *Plan) (leftOut []Omission, _ error) {
	entries, ok := p.from.(store.Entries)
	if !ok || !p.opts.Recursive {
		return nil, nil
	}
	lost, err := entries.LostReferrers(ctx, p.opts.Scrutiny >= CheckBlobs)
	for _, link := range lost {
		message := fmt.Sprintf(lostAttachment, link.Digest, link.Subject)
		if link.Subject == "" {
			message = fmt.Sprintf("the source has lost the manifest %s, which may have been an attachment", link.Digest)
		} else if !slices.ContainsFunc(plan.Roots, func(root RootPlan) bool { return root.seen.reached[link.Subject] }) {
			continue
		}
		leftOut = append(leftOut, Omission{Digest: link.Digest, Reason: Lost, Message: message})
	}
	return leftOut, err
}

const lostAttachment = "the source lists %s as attached to %s, but does not have it"

// dropNeedlessOmissions drops the repeats, and what one root leaves out and another takes.
func (p *Plan) dropNeedlessOmissions() {
	noted := map[Omission]bool{}
	p.LeftOut = slices.DeleteFunc(p.LeftOut, func(o Omission) bool {
		repeated := noted[o]
		noted[o] = true
		return repeated || slices.ContainsFunc(p.Roots, func(root RootPlan) bool { return root.takes(o) })
	})
}

func (r RootPlan) takes(o Omission) bool {
	if o.Reason == UnknownTag {
		return r.seen.tags[o.Tag]
	}
	_, reached := r.seen.reached[o.Digest]
	return reached && o.Tag == ""
}
