package serve

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

// Source is a layout, or one repository of a bundle.
type Source interface {
	store.Source
	store.Entries
	// NamedBlob returns a blob that one of its manifests names.
	NamedBlob(d digest.Digest) (oci.Descriptor, error)
}

// repository is what all files hold under one name.
type repository struct {
	name string
	// parts starts with that of the last file, which wins.
	parts []*part
	// merged holds, by digest, the manifests that join the signatures of several files.
	merged *sync.Map
}

type part struct {
	Source
	lenders []store.BlobReader
	lost    parallel.Once[struct{}, []attachment.Link]
}

var errUnknown = fault.NotFound.Errorf("not found")

// worse returns the error that says more: a failed read is not an answer, and so comes before "not found".
func worse(a, b error) error {
	return cmp.Or(fault.NotFound.Ignore(a), fault.NotFound.Ignore(b), errUnknown)
}

// manifest returns a manifest whose digest has been checked.
func (r repository) manifest(ctx context.Context, name string) (_ *oci.Manifest, failure error) {
	if _, isDigest := oci.AsDigest(name); !isDigest {
		return r.tagged(ctx, name)
	}
	if m, isMerged := r.merged.Load(name); isMerged {
		return m.(*oci.Manifest), nil
	}
	for _, p := range r.parts {
		m, err := p.Manifest(ctx, name)
		if err == nil {
			return m, nil
		}
		failure = worse(failure, err)
	}
	return nil, failure
}

// tagged returns what the last file has under a tag. If that has lost the manifest, an older image must not take its place.
// A tag that gathers signatures has those of all files, as it would after a restore of each.
func (r repository) tagged(ctx context.Context, tag string) (found *oci.Manifest, _ error) {
	for _, p := range r.parts {
		m, err := r.taggedIn(ctx, p, tag)
		if fault.NotFound.Matches(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		link, isAttachment := attachment.ByTagLink(tag, m.Descriptor)
		if !isAttachment || link.Convention.Merge == nil {
			return cmp.Or(found, m), nil
		}
		merged, gathers, err := link.Convention.Merge(tag, cmp.Or(found, m), m)
		if err != nil || !gathers {
			return cmp.Or(found, m), err
		}
		if merged != found && merged != m {
			r.merged.Store(string(merged.Digest), merged)
		}
		found = merged
	}
	if found == nil {
		return nil, errUnknown
	}
	return found, nil
}

func (r repository) taggedIn(ctx context.Context, p *part, tag string) (*oci.Manifest, error) {
	desc, err := p.Resolve(ctx, tag)
	if err != nil {
		return nil, err
	}
	m, err := r.manifest(ctx, string(desc.Digest))
	if fault.NotFound.Matches(err) {
		return nil, fmt.Errorf("the manifest %s of the tag %s is missing", desc.Digest, tag)
	}
	return m, err
}

func isTag(name string) bool { return reference.Reference{}.CheckTags([]string{name}) == nil }

// tags returns the tags of all files, sorted.
func (r repository) tags(ctx context.Context) (all []string, _ error) {
	for _, p := range r.parts {
		tags, err := p.Tags(ctx, "")
		if err != nil {
			return nil, err
		}
		all = append(all, slices.DeleteFunc(tags, func(name string) bool { return !isTag(name) })...)
	}
	slices.Sort(all)
	return slices.Compact(all), nil
}

// referrers returns those of all files, sorted by digest. It fails if a lost manifest may have been one of them.
func (r repository) referrers(ctx context.Context, subject digest.Digest) (all []oci.Descriptor, _ error) {
	for _, p := range r.parts {
		referrers, err := p.Referrers(ctx, subject, "")
		if err != nil {
			return nil, err
		}
		all = append(all, referrers...)
		lost, err := p.lost.Get(struct{}{}, func() ([]attachment.Link, error) { return p.LostReferrers(ctx, false) })
		if err != nil {
			return nil, err
		}
		for _, link := range lost {
			if link.Subject != "" && link.Subject != subject {
				continue
			}
			if _, err := r.manifest(ctx, string(link.Digest)); err != nil {
				return nil, fmt.Errorf("the manifest %s is missing or damaged, and may have been an attachment", link.Digest)
			}
		}
	}
	slices.SortFunc(all, func(a, b oci.Descriptor) int { return cmp.Compare(a.Digest, b.Digest) })
	return oci.Unique(all), nil
}

// blob opens a blob that a manifest of the repository names.
func (r repository) blob(ctx context.Context, d digest.Digest) (_ *blobReader, failure error) {
	var missing error
	for _, p := range r.parts {
		desc, err := p.NamedBlob(d)
		if err != nil {
			failure = worse(failure, err)
			continue
		}
		for _, holder := range append([]store.BlobReader{p}, p.lenders...) {
			b := &blobReader{ctx: ctx, blob: store.BlobIn(holder, desc)}
			if err = b.open(); err == nil {
				return b, nil
			}
			failure, missing = worse(failure, err), cmp.Or(missing, err)
		}
	}
	if fault.NotFound.Matches(missing) {
		notice.Warnf(ctx, "a blob of %s was asked for, and is missing: %v", r.name, missing)
	}
	return nil, failure
}
