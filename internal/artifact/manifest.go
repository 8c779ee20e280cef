package artifact

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/textfile"
)

// ErrNoMediaType reports a manifest that does not say what it is.
var ErrNoMediaType = fault.Usage.Errorf("the manifest has no mediaType field")

// ReadManifest takes a manifest as a user saved it. The bytes stay as they are,
// unless they are in an encoding that no registry reads as JSON. If want is
// set, they must have that digest.
func ReadManifest(ctx context.Context, data []byte, mediaType string, want digest.Digest) (*oci.Manifest, error) {
	var fields struct { // typed, so that a wrong value is reported with its place
		ocispec.Manifest
		Manifests, Blobs []oci.Descriptor
	}
	if err := textfile.Unmarshal(data, &fields); err != nil {
		return nil, err
	}
	switch {
	case mediaType == "" && fields.MediaType == "":
		return nil, ErrNoMediaType
	case mediaType != "" && fields.MediaType != "" && mediaType != fields.MediaType:
		return nil, fault.Usage.Errorf("the manifest says that it is %s, not %s", fields.MediaType, mediaType)
	}
	if err := checkDescriptors(data, cmp.Or(mediaType, fields.MediaType)); err != nil {
		return nil, err
	}
	text, _ := textfile.Decode(data) // Unmarshal has shown that it decodes
	algorithm := digest.Canonical
	if want != "" {
		algorithm = want.Algorithm()
	}
	m, err := oci.Parse(text, mediaType, algorithm)
	if err != nil {
		return nil, fault.Usage.Wrap(err)
	}
	if fields.SchemaVersion != 2 && oci.IsManifestType(m.MediaType) && m.MediaType != oci.MediaTypeArtifactManifest {
		notice.Warnf(ctx, `the manifest lacks "schemaVersion": 2, without which registries refuse it`)
	}
	if !bytes.Equal(text, data) {
		notice.Infof(ctx, "the manifest was saved as UTF-16 or with a byte-order mark; pushing it as plain UTF-8, with the digest %s", m.Digest)
	}
	if want != "" {
		err = oci.Verify(want, m.Digest)
	}
	return m, err
}

// ManifestOptions say how PushManifest stores a manifest.
type ManifestOptions struct {
	Tags []string
	// KeepDigest forbids conversion.
	KeepDigest bool
	// Strict forbids conversion, and updates no list of referrers.
	Strict   bool
	Progress progress.Func
}

// PushManifest stores m as it is or, if it is an artifact manifest that the
// store refuses, in an image form. It returns what was stored.
func PushManifest(ctx context.Context, s store.Writer, m *oci.Manifest, opts ManifestOptions) (*oci.Manifest, error) {
	if m.DraftField != "" && m.Subject == nil {
		notice.Warnf(ctx, "the manifest has the draft field %q; only \"subject\" makes a referrer", m.DraftField)
	}
	// A referrer is tagged only once it is listed.
	first, rest := "", opts.Tags
	if m.Subject == nil || opts.Strict {
		first, rest = splitTags(opts.Tags)
	}
	var exists bool
	if len(opts.Tags) == 0 {
		var err error
		if exists, err = s.HasManifest(ctx, m.Digest); err != nil {
			return nil, err
		}
	}
	if exists {
		opts.Progress.Report(m.Descriptor, progress.Exists)
	} else {
		var err error
		if m, err = putOrConvert(ctx, s, m, first, opts); err != nil {
			return nil, err
		}
		opts.Progress.Report(m.Descriptor, progress.Queued, progress.Started, progress.Done)
	}
	if m.Subject != nil && !opts.Strict {
		change := &store.Change{Add: []*oci.Manifest{m}, Required: true}
		if err := s.UpdateReferrers(ctx, store.Changes{m.Subject.Digest: change}); err != nil {
			return nil, err
		}
	}
	if err := store.PutTags(ctx, s, m, rest); err != nil {
		return nil, err
	}
	return m, s.Commit(ctx)
}

func putOrConvert(ctx context.Context, s store.Writer, m *oci.Manifest, tag string, opts ManifestOptions) (*oci.Manifest, error) {
	err := s.PutManifest(ctx, m, tag)
	switch {
	case m.MediaType != oci.MediaTypeArtifactManifest || !errors.Is(err, store.ErrFormRefused) || opts.Strict:
		return m, err
	case opts.KeepDigest:
		return nil, fmt.Errorf("converting the manifest would change the digest that it is pushed by; push it by tag or with no reference: %w", err)
	}
	if _, err := s.PutBlob(ctx, emptyBlob()); err != nil {
		return nil, err
	}
	f := newFallback([]Form{Image11, Image10})
	converted, form, err := f.put(ctx, s, contentOf(m), tag, "")
	if err != nil {
		return nil, err
	}
	notice.Infof(ctx, "the registry refuses artifact manifests; converted to the %s form, so the digest is %s instead of %s", form, converted.Digest, m.Digest)
	return converted, nil
}
