package removal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// orphanGrace is how long a referrer may wait for its subject to arrive.
const orphanGrace = time.Hour

// PlanPrune works out what is left over in a store, and what retention lets go.
// A subject that is in one of subjectsRepos is not gone.
func PlanPrune(ctx context.Context, s Store, retention Retention, now time.Time, subjectsRepos ...SubjectsRepo) (*Plan, error) {
	if err := retention.validate(); err != nil {
		return nil, err
	}
	v, err := graph.TakeSurvey(ctx, s, graph.Scope{})
	if err != nil {
		return nil, err
	}
	holders, err := holdersIn(v, v.Tags)
	if err != nil {
		return nil, err
	}
	located, err := locateSubjects(ctx, v, subjectsRepos)
	if err != nil {
		return nil, err
	}
	p := newPlanner(holders)
	// An index may list what is not stored, as after a copy of one platform. That is not gone.
	isLost := func(d digest.Digest) bool { return located[d] == isGone && holders.IndexOf(d) == "" }
	live := slices.Clone(v.Nodes)
	for _, subject := range v.Absent {
		if located[subject.Digest] == isInSubjectsRepo {
			live = append(live, subject)
		}
		for _, a := range subject.Attachments {
			if isLost(subject.Digest) && !a.Link.Convention.Standalone && hasWaited(ctx, a, now) {
				p.claim(Removal{Attachment: a, Reason: "its subject " + oci.Short(subject.Digest) + " is gone", orphanOf: subject.Digest})
			}
		}
	}
	// What is attached to an attachment shares its fate, so that a kept SBOM keeps its signatures.
	isAttachment := attachmentSet(v)
	for _, n := range live {
		if isAttachment[n] {
			continue
		}
		expired := retention.expired(ctx, s, n.Attachments)
		isEdited := countReferrers(expired) < countReferrers(n.Attachments)
		for _, a := range expired {
			p.claim(Removal{Attachment: a, Reason: "retention", leavesListing: isEdited})
		}
	}
	plan, err := p.finish()
	if err != nil {
		return nil, err
	}
	// A prune names nothing, so what it leaves is no news.
	plan.Kept, plan.withListings, plan.subjectsRepos = nil, true, subjectsRepos
	plan.replan = func(ctx context.Context) (*Plan, error) { return PlanPrune(ctx, s, retention, now, subjectsRepos...) }
	for _, listing := range v.Listings {
		survives := func(entry oci.Descriptor) bool {
			n := v.Node(entry.Digest)
			return !v.IsGone(entry.Digest) && (n == nil || n.Manifest.RefersTo(listing.Subject) && !p.going.Manifests[entry.Digest])
		}
		if (p.going.Manifests[listing.Subject] || v.IsGone(listing.Subject)) && !slices.ContainsFunc(listing.Entries, survives) {
			plan.Listings = append(plan.Listings, listing)
		}
	}
	marks, stays := store.MarksIn(v.Tags), func(a graph.Attachment) bool { return !p.going.Manifests[a.Digest] }
	for _, subject := range v.Absent {
		if isLost(subject.Digest) && !slices.ContainsFunc(subject.Attachments, stays) {
			if err := plan.dropMarks(ctx, s, holders, subject.Digest, marks.Of(subject.Digest)); err != nil {
				return nil, err
			}
		}
	}
	plan.Blobs, err = s.Inventory().UnusedBlobs(ctx)
	return plan, err
}

// holdersIn returns what the indexes of a survey and these of its tags hold. It fails if they name
// a manifest whose content is not known: its attachments would pass for orphans, and its blobs for unused.
func holdersIn(v *graph.Survey, tags []store.Tag) (*held.Holders, error) {
	holders := held.New(tags)
	gaps := slices.DeleteFunc(slices.Clone(holders.Gaps), func(gap held.Gap) bool { return errors.Is(gap.Err, oci.ErrSchema1) })
	for _, n := range v.Damaged {
		gaps = append(gaps, held.Gap{Name: "the manifest " + string(n.Digest), Err: n.Err})
	}
	missing := func(name string, desc oci.Descriptor) {
		if v.Node(desc.Digest) == nil {
			gaps = append(gaps, held.Gap{Name: name, Err: fmt.Errorf("%s is missing", desc.Digest)})
		}
	}
	for _, tag := range tags {
		if tag.Role != attachment.RoleListing && tag.Broken == nil && oci.MayBeManifest(tag.MediaType) {
			missing("the tag "+tag.Name, tag.Descriptor)
		}
	}
	for _, desc := range v.Untagged {
		missing("an untagged entry", desc)
	}
	for _, n := range v.Nodes {
		holders.Note(n.Manifest)
		for _, child := range n.Manifest.Children {
			if (held.Gap{Descriptor: child}).MayList() {
				missing("an index in "+string(n.Digest), child)
			}
		}
	}
	if len(gaps) > 0 {
		return nil, gaps[0].Refusal()
	}
	return holders, nil
}

// hasWaited reports whether an orphan has had its time. An undated one has.
func hasWaited(ctx context.Context, a graph.Attachment, now time.Time) bool {
	date, err := a.Date()
	if err != nil {
		notice.Warnf(ctx, "%s has lost its subject, and stays: %v", a.Digest, err)
	}
	return err == nil && now.Sub(date.Time) >= orphanGrace
}

func attachmentSet(v *graph.Survey) map[*graph.Node]bool {
	set := map[*graph.Node]bool{}
	for _, n := range slices.Concat(v.Nodes, v.Absent) {
		for _, a := range n.Attachments {
			set[a.Node] = true
		}
	}
	return set
}

func countReferrers(attachments []graph.Attachment) (count int) {
	for _, a := range attachments {
		if a.Link.Tie() == attachment.BySubject {
			count++
		}
	}
	return count
}
