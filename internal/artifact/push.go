package artifact

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Request describes an artifact to store.
type Request struct {
	Type              string
	Layers            []store.Blob
	Config            *store.Blob
	ConfigIsPlatform  bool
	ConfigAnnotations map[string]string
	Annotations       map[string]string
	// Created dates the artifact unless Annotations does. Zero leaves it undated.
	Created time.Time
	// Reproducible keeps out of the manifest whatever depends on how the subject was named.
	Reproducible bool

	Compatibility Compatibility
	// Form pins an image form.
	Form     Form
	Progress progress.Func
}

// Stored is a manifest that was pushed.
type Stored struct {
	*oci.Manifest
	Form Form
}

// SetPlatform gives the artifact a config that names a platform.
func (r *Request) SetPlatform(platform ocispec.Platform) error {
	data, err := json.Marshal(platform)
	r.Config, r.ConfigIsPlatform = new(store.BytesBlob(oci.Describe(ocispec.MediaTypeImageConfig, data), data)), true
	return err
}

// Validate finds what is wrong with the request before anything is stored.
func (r Request) Validate() error {
	if kind.IsName(r.Type) {
		return fault.Usage.Errorf("%q is a short name, which only selects attachments; give a media type such as application/spdx+json, or let attach detect it", r.Type)
	}
	if r.Type != "" && !oci.IsMediaType(r.Type) {
		return fault.Usage.Errorf("the artifact type %q is not a media type, such as application/spdx+json", r.Type)
	}
	if r.Config != nil && !oci.IsMediaType(r.Config.MediaType) {
		return fault.Usage.Errorf("the config type %q is not a media type", r.Config.MediaType)
	}
	if created, ok := r.Annotations[ocispec.AnnotationCreated]; ok {
		if _, err := time.Parse(time.RFC3339, created); err != nil {
			return fault.Usage.Errorf("%s is %q, not an RFC 3339 time such as 2026-01-31T12:00:00Z", ocispec.AnnotationCreated, created)
		}
	}
	_, err := r.forms(true)
	return err
}

// Push stores an artifact under the tags, or by digest if there are none. If
// want is set, the manifest must have that digest.
func Push(ctx context.Context, s store.Target, r Request, tags []string, want digest.Digest) (Stored, error) {
	if err := r.Validate(); err != nil {
		return Stored{}, err
	}
	wait := ResolveAhead(ctx, s, tags)
	c, f, err := r.upload(ctx, s)
	wait(err)
	if err != nil {
		return Stored{}, err
	}
	first, rest := splitTags(tags)
	m, form, err := f.put(ctx, s, c, first, want)
	if err != nil {
		return Stored{}, err
	}
	r.Progress.Report(m.Descriptor, progress.Queued, progress.Started, progress.Done)
	if err := store.PutTags(ctx, s, m, rest); err != nil {
		return Stored{}, err
	}
	f.announce(ctx, form, r.Compatibility)
	return Stored{m, form}, s.Commit(ctx)
}

func splitTags(tags []string) (first string, rest []string) {
	if len(tags) == 0 {
		return "", nil
	}
	return tags[0], tags[1:]
}

// upload stores the blobs that the allowed forms need, each once.
func (r Request) upload(ctx context.Context, s store.Writer) (content, *fallback, error) {
	if err := r.Validate(); err != nil {
		return content{}, nil, err
	}
	forms, err := r.forms(s.RefusesForms())
	if err != nil {
		return content{}, nil, err
	}
	blobs := append([]store.Blob{}, r.Layers...)
	c := content{artifactType: r.Type, configAnnotations: r.ConfigAnnotations, annotations: r.dated()}
	if r.Config != nil {
		blobs, c.config = append(blobs, *r.Config), &r.Config.Descriptor
	}
	if r.Compatibility != None && (r.Config == nil || len(r.Layers) == 0 && forms[0] != Image10) {
		empty := emptyBlob()
		if r.Config == nil && forms[0] == Image10 {
			empty.MediaType = cmp.Or(r.Type, UnknownConfigType)
		}
		blobs = append(blobs, empty)
	}
	if err := putBlobs(ctx, s, blobs, r.Progress); err != nil {
		return content{}, nil, err
	}
	for _, blob := range blobs[:len(r.Layers)] {
		c.layers = append(c.layers, blob.Descriptor)
	}
	return c, newFallback(forms), nil
}

func (r Request) dated() map[string]string {
	if _, given := r.Annotations[ocispec.AnnotationCreated]; given || r.Created.IsZero() {
		return r.Annotations
	}
	// If the user gave a date under the older key, use it, since this key takes precedence.
	created := cmp.Or(validTime(r.Annotations[oci.AnnotationArtifactCreated]), r.Created.UTC().Format(time.RFC3339))
	annotations := map[string]string{ocispec.AnnotationCreated: created}
	maps.Copy(annotations, r.Annotations)
	return annotations
}

// validTime returns text as RFC 3339, or "" if it is no time.
func validTime(text string) string {
	if _, err := time.Parse(time.RFC3339, text); err == nil {
		return text
	}
	if t, ok := oci.ParseTime(text); ok {
		return t.Format(time.RFC3339)
	}
	return ""
}

func emptyBlob() store.Blob {
	return store.BytesBlob(oci.Plain(ocispec.DescriptorEmptyJSON), ocispec.DescriptorEmptyJSON.Data)
}

// putBlobs stores the blobs and fills in the digests that they lack.
func putBlobs(ctx context.Context, s store.Writer, blobs []store.Blob, report progress.Func) error {
	var unique, repeats []*store.Blob
	seen := map[digest.Digest]bool{}
	for i := range blobs {
		blob := &blobs[i]
		if blob.Digest != "" && seen[blob.Digest] {
			repeats = append(repeats, blob)
			continue
		}
		seen[blob.Digest], unique = true, append(unique, blob)
		blob.Progress = report
		report.Report(blob.Descriptor, progress.Queued)
	}
	err := parallel.Each(ctx, unique, func(ctx context.Context, blob *store.Blob) error {
		d, err := s.PutBlob(ctx, *blob)
		if err != nil {
			return fmt.Errorf("%s: %w", cmp.Or(oci.Title(blob.Descriptor), blob.MediaType), err)
		}
		blob.Digest = d
		return nil
	})
	if err != nil {
		return err
	}
	for _, blob := range repeats {
		report.Report(blob.Descriptor, progress.Exists)
	}
	return nil
}

// PushBlob stores one blob and returns its descriptor. If want is set, the
// content must have that digest.
func PushBlob(ctx context.Context, s store.Writer, blob store.Blob, want digest.Digest) (_ oci.Descriptor, err error) {
	if want != "" {
		quiet := blob
		quiet.Digest, quiet.Progress = want, nil
		if blob.Digest, err = quiet.Stream(ctx, io.Discard); err != nil {
			return oci.Descriptor{}, err
		}
	}
	if err := files.HashIfSmall(ctx, &blob); err != nil {
		return oci.Descriptor{}, err
	}
	blob.Progress.Report(blob.Descriptor, progress.Queued)
	if blob.Digest, err = s.PutBlob(ctx, blob); err != nil {
		return oci.Descriptor{}, err
	}
	return blob.Descriptor, s.Commit(ctx)
}
