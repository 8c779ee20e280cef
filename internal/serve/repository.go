package serve

import (
	"cmp"
	"context"
	"fmt"
	"slices"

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
	for _, p := range r.parts {
		m, err := p.Manifest(ctx, name)
		if err == nil {
			return m, nil
		}
		failure = worse(failure, err)
	}
	return nil, failure
}

// tagged asks only the last file that has the tag. If that has lost the manifest, an older image must not take its place.
func (r repository) tagged(ctx context.Context, tag string) (*oci.Manifest, error) {
	for _, p := range r.parts {
		desc, err := p.Resolve(ctx, tag)
		if fault.NotFound.Matches(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		m, err := r.manifest(ctx, string(desc.Digest))
		if fault.NotFound.Matches(err) {
			return nil, fmt.Errorf("the manifest %s of the tag is missing", desc.Digest)
		}
		return m, err
	}
	return nil, errUnknown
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
