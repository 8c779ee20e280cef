// Package oci reads manifests of every kind into one shape and holds the naming rules of the OCI specs.
package oci

import (
	"cmp"
	_ "crypto/sha256" // go-digest offers only the hashes that are linked in
	_ "crypto/sha512"
	"encoding/json"
	"errors"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
)

// MaxManifestSize is the largest manifest that is read or written.
const MaxManifestSize = 4 << 20

// ErrManifestTooLarge reports a manifest above MaxManifestSize.
var ErrManifestTooLarge = fault.Other.Errorf("the manifest is larger than the limit of 4 MiB")

// ErrSchema1 reports a manifest in Docker's first format.
var ErrSchema1 = fault.Unsupported.Errorf("manifests of Docker schema 1 are not supported")

// Descriptor points at a blob or manifest.
type Descriptor = ocispec.Descriptor

// Manifest is an image manifest, artifact manifest or index, OCI or Docker.
type Manifest struct {
	// Descriptor describes Raw. It may carry more from where the manifest was found.
	Descriptor
	Raw []byte

	// ArtifactType and Annotations are the fields of the manifest itself.
	ArtifactType string
	Annotations  map[string]string
	Config       *Descriptor
	Layers       []Descriptor // or the blobs of an artifact manifest
	Entries      []Descriptor // all that an index lists
	Children     []Descriptor // the entries that are manifests
	Subject      *Descriptor
	DraftField   string // a pre-release spelling of subject that it uses
}

type document struct {
	SchemaVersion int               `json:"schemaVersion"`
	MediaType     string            `json:"mediaType"`
	ArtifactType  string            `json:"artifactType"`
	Config        *Descriptor       `json:"config"`
	Layers        []Descriptor      `json:"layers"`
	Blobs         []Descriptor      `json:"blobs"`
	Manifests     []Descriptor      `json:"manifests"`
	Subject       *Descriptor       `json:"subject"`
	Annotations   map[string]string `json:"annotations"`
	Refers        json.RawMessage   `json:"refers"`
	Reference     json.RawMessage   `json:"reference"`
}

// Parse reads raw as a manifest. The manifest's own mediaType field wins over
// the given one, which is only what a store said about it.
func Parse(raw []byte, mediaType string, algorithm digest.Algorithm) (*Manifest, error) {
	if len(raw) > MaxManifestSize {
		return nil, ErrManifestTooLarge
	}
	var doc document
	if err := json.Unmarshal(raw, &doc); err != nil {
		return nil, fault.Check.Errorf("not a valid manifest: %w", err)
	}
	if doc.SchemaVersion == 1 {
		return nil, ErrSchema1
	}
	m := &Manifest{
		Descriptor: Descriptor{
			MediaType: cmp.Or(doc.MediaType, mediaType, doc.typeByShape()),
			Digest:    algorithm.FromBytes(raw),
			Size:      int64(len(raw)),
		},
		Raw:          raw,
		ArtifactType: doc.ArtifactType,
		Config:       doc.Config,
		Layers:       append(doc.Layers, doc.Blobs...),
		Entries:      doc.Manifests,
		Children:     slices.DeleteFunc(slices.Clone(doc.Manifests), func(entry Descriptor) bool { return !MayBeManifest(entry.MediaType) }),
		Subject:      doc.Subject,
		Annotations:  doc.Annotations,
	}
	if doc.Refers != nil {
		m.DraftField = "refers"
	} else if doc.Reference != nil {
		m.DraftField = "reference"
	}
	links := slices.Concat(m.Blobs(), m.Children)
	if m.Subject != nil {
		links = append(links, *m.Subject)
	}
	for _, link := range links {
		// An algorithm that we do not know fails only the step that has to verify the bytes.
		if err := Validate(link); err != nil && !errors.Is(err, digest.ErrDigestUnsupported) {
			return nil, fault.Check.Errorf("not a valid manifest: %w", err)
		}
	}
	return m, nil
}

func (d document) typeByShape() string {
	switch {
	case d.SchemaVersion != 2:
		return ""
	case d.Manifests != nil:
		return ocispec.MediaTypeImageIndex
	case d.Config != nil:
		return ocispec.MediaTypeImageManifest
	}
	return ""
}

// Encode writes doc as JSON and returns it as a manifest.
func Encode[T ocispec.Manifest | ocispec.Index | ArtifactManifest](doc T) (*Manifest, error) {
	raw, err := json.Marshal(doc)
	if err != nil {
		return nil, err
	}
	return Parse(raw, "", digest.Canonical)
}

// ArtifactManifest is the manifest type that image-spec 1.1 drafted and then dropped.
type ArtifactManifest struct {
	MediaType    string            `json:"mediaType"`
	ArtifactType string            `json:"artifactType"`
	Blobs        []Descriptor      `json:"blobs,omitempty"`
	Subject      *Descriptor       `json:"subject,omitempty"`
	Annotations  map[string]string `json:"annotations,omitempty"`
}

// NewIndex returns an OCI index of the entries.
func NewIndex(entries []Descriptor) ocispec.Index {
	index := ocispec.Index{MediaType: ocispec.MediaTypeImageIndex, Manifests: append([]Descriptor{}, entries...)}
	index.SchemaVersion = 2
	return index
}

// IsIndex reports whether the manifest lists other manifests.
func (m *Manifest) IsIndex() bool { return IsIndexType(m.MediaType) }

// Type is the artifact type: the declared one, else that of the config.
func (m *Manifest) Type() string {
	if m.ArtifactType == "" && m.Config != nil {
		return m.Config.MediaType
	}
	return m.ArtifactType
}

// IsImage reports whether the manifest has the config of a container image.
func (m *Manifest) IsImage() bool {
	return m.Config != nil && (m.Config.MediaType == ocispec.MediaTypeImageConfig || m.Config.MediaType == MediaTypeDockerConfig)
}

// TypeInIndex is the artifact type that an ordinary index gives the manifest: none for a plain image.
func (m *Manifest) TypeInIndex() string {
	if m.IsImage() {
		return m.ArtifactType
	}
	return m.Type()
}

// Blobs returns the config and the layers, and the entries of an index that are no manifests.
func (m *Manifest) Blobs() []Descriptor {
	var blobs []Descriptor
	if m.Config != nil {
		blobs = append(blobs, *m.Config)
	}
	blobs = append(blobs, m.Layers...)
	for _, entry := range m.Entries {
		if !MayBeManifest(entry.MediaType) {
			blobs = append(blobs, entry)
		}
	}
	return blobs
}

// Entry is how a list of referrers describes the manifest.
func (m *Manifest) Entry() Descriptor {
	entry := Plain(m.Descriptor)
	entry.ArtifactType = m.Type()
	entry.Annotations = m.Annotations
	return entry
}

// RefersTo reports whether the manifest is a referrer of subject.
func (m *Manifest) RefersTo(subject digest.Digest) bool {
	return m.Subject != nil && m.Subject.Digest == subject
}
