// Package artifact builds manifests in each form, and pushes, attaches and pulls them.
package artifact

import (
	"cmp"
	"maps"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// Form is how an artifact is written.
type Form string

// The forms, from the first that is tried to the last.
const (
	ArtifactForm Form = "artifact"
	Image11      Form = "image-1.1"
	Image10      Form = "image-1.0"
)

// The types that oras uses when the user gives none.
const (
	UnknownArtifactType = "application/vnd.unknown.artifact.v1"
	UnknownConfigType   = "application/vnd.unknown.config.v1+json"
)

// content is an artifact, independent of the form in which it is written.
type content struct {
	artifactType      string
	layers            []oci.Descriptor
	config            *oci.Descriptor
	configAnnotations map[string]string
	subject           *oci.Descriptor
	annotations       map[string]string
}

// variant is one way to write content. A form has several, because registries disagree on details that
// carry no meaning.
type variant struct {
	form Form
	// plainSubject keeps only the media type, digest and size of the subject.
	plainSubject bool
	// placeholder gives a 1.0 manifest without files an empty layer.
	placeholder bool
}

func (c content) build(v variant) (*oci.Manifest, error) {
	subject := c.subject
	if subject != nil && v.plainSubject {
		subject = new(oci.Plain(*subject))
	}
	if v.form == ArtifactForm {
		return oci.Encode(oci.ArtifactManifest{
			MediaType:    oci.MediaTypeArtifactManifest,
			ArtifactType: cmp.Or(c.artifactType, UnknownArtifactType),
			Blobs:        c.layers,
			Subject:      subject,
			Annotations:  c.annotations,
		})
	}
	doc := ocispec.Manifest{
		MediaType:   ocispec.MediaTypeImageManifest,
		Config:      ocispec.DescriptorEmptyJSON,
		Layers:      append([]oci.Descriptor{}, c.layers...),
		Subject:     subject,
		Annotations: c.annotations,
	}
	doc.SchemaVersion = 2
	placeholder := ocispec.DescriptorEmptyJSON
	if v.form == Image11 {
		doc.ArtifactType = cmp.Or(c.artifactType, UnknownArtifactType)
	} else {
		doc.Config.MediaType = cmp.Or(c.artifactType, UnknownConfigType)
		doc.Config.Data, placeholder.Data = nil, nil // 1.0 has no data field
	}
	if c.config != nil {
		doc.Config = *c.config
	}
	doc.Config.Annotations = maps.Clone(c.configAnnotations)
	if len(doc.Layers) == 0 && (v.form == Image11 || v.placeholder) {
		doc.Layers = append(doc.Layers, placeholder)
	}
	return oci.Encode(doc)
}

// contentOf takes an artifact manifest apart, to be written in another form.
func contentOf(m *oci.Manifest) content {
	return content{artifactType: m.ArtifactType, layers: m.Layers, subject: m.Subject, annotations: m.Annotations}
}

// Sample returns a manifest of the given form that uses only the two blobs.
func Sample(form Form, artifactType string, config, layer oci.Descriptor) (*oci.Manifest, error) {
	config.MediaType = artifactType
	if form == Image11 {
		config.MediaType = ocispec.MediaTypeEmptyJSON
	}
	return content{artifactType: artifactType, config: &config, layers: []oci.Descriptor{layer}}.build(variant{form: form})
}
