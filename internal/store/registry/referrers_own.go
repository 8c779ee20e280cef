package registry

import (
	"context"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// A note is an index that lists nothing, since a listed manifest may not be
// deletable. This annotation holds the digests of its referrers.
const annotationNoted = "io.github.affix-oci.referrers"

// ownTags implements referrers.OwnTags.
type ownTags struct {
	repo    *Repository
	subject digest.Digest
}

func (o ownTags) List(ctx context.Context) ([]string, error) {
	return o.repo.tags.Fresh(ctx, o.subject)
}

func (o ownTags) Follow(ctx context.Context, name string) (referrers.Named, error) {
	desc, err := o.repo.Resolve(ctx, name)
	if err != nil || attachment.OwnTag(o.subject, desc.Digest) != name {
		return referrers.Named{}, ignoreUnusable(err)
	}
	named := referrers.Named{Tag: name, Descriptor: desc}
	if !oci.IsIndexType(desc.MediaType) {
		return named, nil
	}
	m, err := o.repo.Manifest(ctx, string(desc.Digest))
	if err != nil {
		return referrers.Named{}, ignoreUnusable(err)
	}
	for text := range strings.FieldsSeq(m.Annotations[annotationNoted]) {
		if d, ok := oci.AsDigest(text); ok && m.Subject == nil {
			named.Noted = append(named.Noted, d)
		}
	}
	return named, nil
}

func ignoreUnusable(err error) error {
	if store.IsUnreadable(err) {
		return nil
	}
	return fault.NotFound.Ignore(err)
}

func (o ownTags) Put(ctx context.Context, m *oci.Manifest) error {
	if exists, err := o.repo.HasManifest(ctx, m.Digest); !exists {
		return err
	}
	return o.repo.PutManifest(ctx, m, attachment.OwnTag(o.subject, m.Digest))
}

func (o ownTags) PutNote(ctx context.Context, noted []digest.Digest) error {
	var digests []string
	for _, d := range slices.Sorted(slices.Values(noted)) {
		digests = append(digests, string(d))
	}
	index := oci.NewIndex(nil)
	index.Annotations = map[string]string{annotationNoted: strings.Join(digests, " ")}
	note, err := oci.Encode(index)
	if err != nil {
		return err
	}
	return o.repo.put(ctx, note, attachment.OwnTag(o.subject, note.Digest))
}

func (o ownTags) Delete(ctx context.Context, named referrers.Named) error {
	tag := referrersTag(o)
	if named.IsNote() {
		if !tag.Disposable(ctx)(named.Digest) {
			return nil
		}
		if err := tag.Delete(ctx, named.Digest); !blocked(err) {
			return err
		}
	}
	return fault.NotFound.Ignore(o.repo.deleteReference(ctx, named.Tag))
}

func (r *Repository) hasOwnTag(ctx context.Context, m *oci.Manifest) bool {
	if m.Subject == nil {
		return false
	}
	desc, err := r.Resolve(ctx, attachment.OwnTag(m.Subject.Digest, m.Digest))
	return err == nil && desc.Digest == m.Digest
}

// vacate takes an own tag off its referrer. Where tags cannot be removed, it is left naming nothing of use.
func (r *Repository) vacate(ctx context.Context, tag string) error {
	err := fault.NotFound.Ignore(r.deleteReference(ctx, tag))
	if blocked(err) {
		return r.put(ctx, attachment.Vacancy(), tag)
	}
	return err
}
