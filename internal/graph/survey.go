package graph

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// survey is everything in a store that can be found: from tags, from untagged
// entries and from listings, and on through every link.
type survey struct {
	*walker
	tagsOf   map[digest.Digest]store.Tagged
	listings []store.Listing
	// absent holds a node for each subject that is gone, with what is attached to it.
	absent []*Node
	// unlisted holds the referrers that the store does not list for their subject.
	unlisted []*Node
	// named holds the manifests that have a tag or an entry.
	named []digest.Digest

	mu      sync.Mutex
	damaged map[digest.Digest]error
}

func takeSurvey(ctx context.Context, s store.Store) (*survey, error) {
	v := &survey{damaged: map[digest.Digest]error{}}
	v.walker = newWalker(s, follow{children: true, attachments: true, tolerant: true, damaged: func(d digest.Digest, err error) {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.damaged[d] = err
	}})
	starts, err := v.starts(ctx)
	if err != nil {
		return nil, err
	}
	// Subjects are walked as roots, so that their other attachments are found too.
	for followed := 0; len(starts) > 0; {
		if err := v.walkFrom(ctx, starts); err != nil {
			return nil, err
		}
		starts = nil
		for _, n := range v.order[followed:] {
			if n.Subject != nil {
				starts = append(starts, *n.Subject)
			}
		}
		followed = len(v.order)
	}
	return v, v.findAbsent(ctx)
}

func (v *survey) starts(ctx context.Context) (starts []oci.Descriptor, err error) {
	if v.tagsOf, err = store.TagsByDigest(ctx, v.store); err != nil {
		return nil, err
	}
	if v.listings, err = v.store.Listings(ctx); err != nil {
		return nil, err
	}
	if starts, err = v.store.Untagged(ctx); err != nil {
		return nil, err
	}
	for _, desc := range starts {
		v.named = append(v.named, desc.Digest)
	}
	isListing := map[string]bool{}
	for _, listing := range v.listings {
		isListing[listing.Name] = true
		starts = append(append(starts, listing.Entries...), oci.Descriptor{Digest: listing.Subject})
	}
	v.tags, v.tagsAsked, v.allTags = map[string]bool{}, true, true
	for _, d := range slices.Sorted(maps.Keys(v.tagsOf)) {
		v.named = append(v.named, d)
		for _, tag := range v.tagsOf[d].Tags {
			v.tags[tag] = true
			if !isListing[tag] {
				starts = append(starts, oci.Descriptor{Digest: d})
			}
			if subject, ok := oci.ParseCosignTag(tag); ok {
				starts = append(starts, oci.Descriptor{Digest: subject})
			}
		}
	}
	return starts, nil
}

func (v *survey) walkFrom(ctx context.Context, starts []oci.Descriptor) error {
	if err := v.load(ctx, starts); err != nil {
		return err
	}
	var roots []*oci.Manifest
	for _, desc := range starts {
		if n := v.nodes[desc.Digest]; n != nil {
			roots = append(roots, n.Manifest)
		}
	}
	_, err := v.walk(ctx, roots...)
	return err
}

// isGone is true only of a manifest that the store definitely does not have.
func (v *survey) isGone(d digest.Digest) bool {
	n, asked := v.nodes[d]
	return asked && n == nil && v.damaged[d] == nil
}

// findAbsent lists what is attached to each subject that is gone, and adds the
// referrers that no listing has.
func (v *survey) findAbsent(ctx context.Context) error {
	subjects := map[digest.Digest]*Node{}
	note := func(d digest.Digest) {
		if v.isGone(d) && subjects[d] == nil {
			subjects[d] = &Node{Manifest: &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}}
		}
	}
	for _, listing := range v.listings {
		note(listing.Subject)
	}
	for tag := range v.tags {
		if subject, ok := oci.ParseCosignTag(tag); ok {
			note(subject)
		}
	}
	for _, n := range v.order {
		if n.Subject != nil {
			note(n.Subject.Digest)
		}
	}
	for _, d := range slices.Sorted(maps.Keys(subjects)) {
		v.absent = append(v.absent, subjects[d])
	}
	if err := v.exhaust(ctx, v.absent); err != nil {
		return err
	}
	attached := map[*Node]bool{}
	for _, n := range slices.Concat(v.order, v.absent) {
		for _, a := range n.Attachments {
			attached[a.Node] = attached[a.Node] || a.CosignTag == ""
		}
	}
	for _, n := range v.order {
		if n.Subject == nil || attached[n] || v.damaged[n.Subject.Digest] != nil {
			continue
		}
		v.unlisted = append(v.unlisted, n)
		subject := v.nodes[n.Subject.Digest]
		if subject == nil {
			subject = subjects[n.Subject.Digest]
		}
		if subject != nil {
			subject.Attachments = append(subject.Attachments, Attachment{Node: n})
			sortAttachments(subject.Attachments)
		}
	}
	return nil
}
