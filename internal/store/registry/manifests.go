package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

func (r *Repository) manifestRequest(method, reference string) client.Request {
	accept := r.opts.Accept
	if len(accept) == 0 {
		accept = oci.ManifestTypes
	}
	return r.api.Request(method, "manifests/"+reference).With("Accept", strings.Join(accept, ", "))
}

// Resolve implements store.Store. It uses HEAD, which registries do not count as a pull.
func (r *Repository) Resolve(ctx context.Context, reference string) (oci.Descriptor, error) {
	got, err := r.api.Call(ctx, r.manifestRequest(http.MethodHead, reference), 0)
	// HEAD has no body, so any refusal but "not found" is asked again for its reason.
	if answer := client.Refusal(err); err != nil && (!answer.Final() || answer.HasStatus(http.StatusNotFound)) {
		r.memory.noteAnswer(reference, "", err)
		return oci.Descriptor{}, err
	}
	desc := oci.Descriptor{MediaType: got.MediaType(), Digest: digest.Digest(got.Header.Get(client.DigestHeader)), Size: got.Length}
	want, byDigest := oci.AsDigest(reference)
	if err == nil && oci.Validate(desc) == nil && desc.Size > 0 && oci.IsManifestType(desc.MediaType) && (!byDigest || want == desc.Digest) {
		r.hasServed.Store(true)
		r.memory.noteAnswer(reference, desc.Digest, nil)
		return desc, nil
	}
	m, err := r.Manifest(ctx, reference)
	if err != nil {
		return oci.Descriptor{}, err
	}
	return m.Descriptor, nil
}

// Manifest implements store.Store.
func (r *Repository) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	got, err := r.api.Call(ctx, r.manifestRequest(http.MethodGet, reference), oci.MaxManifestSize)
	if err != nil {
		r.memory.noteAnswer(reference, "", err)
		return nil, err
	}
	r.hasServed.Store(true)
	m, err := manifestIn(got, reference)
	if err == nil && reference != string(m.Digest) {
		r.memory.noteAnswer(reference, m.Digest, nil)
		r.memory.noteManifest(m)
	}
	return m, err
}

func manifestIn(a client.Answer, reference string) (*oci.Manifest, error) {
	want, known := oci.AsDigest(reference)
	if !known {
		want, known = oci.AsDigest(a.Header.Get(client.DigestHeader))
	}
	if !known {
		want = digest.FromBytes(a.Body)
	}
	m, err := oci.Parse(a.Body, a.MediaType(), want.Algorithm())
	if err == nil {
		err = oci.Verify(want, m.Digest)
	}
	if err != nil {
		return nil, fmt.Errorf("manifest %s: %w", reference, err)
	}
	return m, nil
}

// HasManifest implements store.Store.
func (r *Repository) HasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	_, err := r.api.Call(ctx, r.manifestRequest(http.MethodHead, string(d)), 0)
	return err == nil, fault.NotFound.Ignore(err)
}

func (r *Repository) putRequest(m *oci.Manifest, tag string) client.Request {
	reference := cmp.Or(tag, string(m.Digest))
	if tag != "" && m.Digest.Algorithm() != digest.Canonical {
		// Put by tag, it would get the registry's own digest.
		reference = string(m.Digest) + "?tag=" + url.QueryEscape(tag)
	}
	return r.api.Request(http.MethodPut, "manifests/"+reference).WithBytes(m.MediaType, m.Raw)
}

// PutManifest implements store.Store. A manifest that loses the tag stays in the repository.
func (r *Repository) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	// An own tag is named after its manifest, so it never moves away from another.
	if tag == "" || m.Subject != nil && tag == attachment.OwnTag(m.Subject.Digest, m.Digest) {
		return r.putAfterChildren(ctx, m, tag)
	}
	return r.moveTag(ctx, m, tag)
}

// put stores m, whatever the registry then does with a manifest that loses the tag.
func (r *Repository) put(ctx context.Context, m *oci.Manifest, tag string) error {
	defer r.tags.Outdate()
	unnamed, start := tag == "", time.Now()
	if unnamed {
		tag = r.lists.TagFor(m)
	}
	got, err := r.sendPut(ctx, m, tag)
	if err != nil {
		if m.Digest.Algorithm() != digest.Canonical && client.Refusal(err).HasCode("DIGEST_INVALID") {
			return fmt.Errorf("%w: %w", ErrDigestNotKept, err)
		}
		if r.refusesIndexOfBlobs(ctx, m, err) {
			return fmt.Errorf("%w: %w", ErrIndexOfBlobs, err)
		}
		err = manifestRefusal(err)
		if errors.Is(err, ErrImmutableTag) && tag != "" {
			// A job that is run again asks for what the tag already says.
			if current, _ := r.Resolve(ctx, tag); current.Digest == m.Digest {
				return nil
			}
		}
		return err
	}
	if stored, ok := oci.AsDigest(got.Header.Get(client.DigestHeader)); ok && stored != stored.Algorithm().FromBytes(m.Raw) {
		return fault.Check.Errorf("digest mismatch: the registry stored manifest %s as %s", m.Digest, stored)
	}
	if m.Digest.Algorithm() != digest.Canonical {
		if err := r.confirmDigest(ctx, m, tag); err != nil {
			return err
		}
	}
	if !unnamed {
		r.memory.noteAnswer(tag, m.Digest, nil)
	}
	r.memory.notePut(m.Digest)
	r.lists.NotePut(m, tag, time.Since(start))
	if m.Subject == nil || !unnamed || got.Header.Get("OCI-Subject") != "" {
		return nil
	}
	return r.lists.PutSilently(ctx, m)
}

// sendPut retries. A late write to the tag of an attachment could overwrite what another job has added meanwhile, so it looks first.
func (r *Repository) sendPut(ctx context.Context, m *oci.Manifest, tag string) (got client.Answer, err error) {
	before, isKnown := r.memory.target(tag)
	role, _ := attachment.RoleByName(tag)
	looks := false
	err = client.Retry(ctx, func() error {
		if looks {
			now, err := r.Resolve(ctx, tag)
			if fault.NotFound.Ignore(err) != nil {
				return fmt.Errorf("look at the tag before another try: %s", err.Error()) // only quoted, since it has had its retries
			}
			if now.Digest != before && now.Digest != m.Digest {
				return store.ErrTagMoved
			}
		}
		looks = isKnown && role == attachment.RoleAttachment
		got, err = r.api.CallOnce(ctx, r.putRequest(m, tag), 0)
		return err
	})
	return got, err
}

// refusesIndexOfBlobs reports whether the registry calls the blobs in an index missing although it has them.
// distribution 3 does, because it looks for every entry among its manifests.
func (r *Repository) refusesIndexOfBlobs(ctx context.Context, m *oci.Manifest, refusal error) bool {
	blobs := slices.DeleteFunc(slices.Clone(m.Entries), func(entry oci.Descriptor) bool { return oci.Lists(m.Children, entry.Digest) })
	if len(blobs) == 0 || !errors.Is(manifestRefusal(refusal), ErrContentMissing) {
		return false
	}
	return parallel.Each(ctx, blobs, r.CheckBlob) == nil
}

// confirmDigest fails unless the registry knows m, and its tag, by the digest that
// it has. Under another, what is attached to it would not be found.
func (r *Repository) confirmDigest(ctx context.Context, m *oci.Manifest, tag string) error {
	desc, err := r.Resolve(ctx, cmp.Or(tag, string(m.Digest)))
	if fault.NotFound.Ignore(err) == nil && desc.Digest != m.Digest {
		return ErrDigestNotKept
	}
	return err
}
