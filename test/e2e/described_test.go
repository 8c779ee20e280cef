//go:build unix

package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// This file makes images with SBOMs, attached in each way that tools have.

const (
	statementType       = "application/vnd.in-toto+json"
	envelopeType        = "application/vnd.dsse.envelope.v1+json"
	provenancePredicate = "https://slsa.dev/provenance/v1"
)

// spdxOf lists Debian packages, each given as name@version.
func spdxOf(packages ...string) string {
	var entries []string
	for _, p := range packages {
		name, version, _ := strings.Cut(p, "@")
		entries = append(entries, fmt.Sprintf(`{"name":%q,"versionInfo":%q,"externalRefs":[{"referenceLocator":"pkg:deb/debian/%s"}]}`, name, version, p))
	}
	return `{"spdxVersion":"SPDX-2.3","packages":[` + strings.Join(entries, ",") + `]}`
}

func cycloneDXOf(packages ...string) string {
	text := `<bom xmlns="http://cyclonedx.org/schema/bom/1.6"><components>`
	for _, p := range packages {
		name, version, _ := strings.Cut(p, "@")
		text += fmt.Sprintf("<component><name>%s</name><version>%s</version><purl>pkg:deb/debian/%s</purl></component>", name, version, p)
	}
	return text + "</components></bom>"
}

func statementOn(subject *oci.Manifest, predicateType, predicate string) string {
	return fmt.Sprintf(`{"predicate":%s,"_type":"https://in-toto.io/Statement/v1","predicateType":%q,"subject":[{"digest":{"sha256":%q}}]}`,
		predicate, predicateType, subject.Digest.Encoded())
}

func envelopeOf(statement string) string {
	return fmt.Sprintf(`{"payload":%q,"payloadType":%q}`, base64.StdEncoding.EncodeToString([]byte(statement)), statementType)
}

func bundleAround(statement string) string {
	return fmt.Sprintf(`{"mediaType":%q,"dsseEnvelope":%s}`, bundleType, envelopeOf(statement))
}

type describer struct{ *rig.Seeder }

func (d describer) layer(mediaType, content string, annotations map[string]string) oci.Descriptor {
	layer := d.Blob([]byte(content))
	layer.MediaType, layer.Annotations = mediaType, annotations
	return layer
}

func (d describer) put(doc ocispec.Manifest, tag string) *oci.Manifest {
	doc.SchemaVersion, doc.MediaType = 2, ocispec.MediaTypeImageManifest
	if doc.Config.Digest == "" {
		doc.Config = d.layer(ocispec.MediaTypeEmptyJSON, "{}", nil)
	}
	m, err := oci.Encode(doc)
	rig.Must(d.T, err)
	return d.Manifest(m, tag)
}

// image stores a container image. settings is the "config" object of its config.
func (d describer) image(tag, architecture, settings string, layers ...string) *oci.Manifest {
	config := fmt.Sprintf(`{"os":"linux","architecture":%q,"created":"2020-01-01T00:00:00Z","config":%s}`, architecture, settings)
	doc := ocispec.Manifest{Config: d.layer(ocispec.MediaTypeImageConfig, config, nil)}
	for _, content := range layers {
		doc.Layers = append(doc.Layers, d.layer(ocispec.MediaTypeImageLayer, content, nil))
	}
	return d.put(doc, tag)
}

// refer attaches a file as a referrer of that year. Further arguments are the key and the value of an annotation.
func (d describer) refer(subject *oci.Manifest, year int, mediaType, content string, annotation ...string) *oci.Manifest {
	annotations := map[string]string{ocispec.AnnotationCreated: fmt.Sprint(year, "-01-01T00:00:00Z")}
	if len(annotation) > 0 {
		annotations[annotation[0]] = annotation[1]
	}
	return d.put(ocispec.Manifest{
		ArtifactType: mediaType, Subject: new(oci.Plain(subject.Descriptor)), Annotations: annotations, Layers: []oci.Descriptor{d.layer(mediaType, content, nil)},
	}, "")
}

// attestUnderTag stores statements as cosign 2 does.
func (d describer) attestUnderTag(subject *oci.Manifest, statements ...string) {
	var doc ocispec.Manifest
	for _, statement := range statements {
		doc.Layers = append(doc.Layers, d.layer(envelopeType, envelopeOf(statement), map[string]string{"predicateType": predicateTypeOf(d.T, statement)}))
	}
	d.put(doc, attachment.CosignTags(subject.Digest)[1])
}

func predicateTypeOf(t rig.T, statement string) string {
	var s struct{ PredicateType string }
	rig.Must(t, json.Unmarshal([]byte(statement), &s))
	return s.PredicateType
}

// built stores an index as BuildKit does, with the statements about its one platform.
func (d describer) built(tag string, image *oci.Manifest, statements ...string) *oci.Manifest {
	doc := ocispec.Manifest{Config: d.layer(ocispec.MediaTypeImageConfig, `{"os":"unknown","architecture":"unknown"}`, nil)}
	for _, statement := range statements {
		doc.Layers = append(doc.Layers, d.layer(statementType, statement, map[string]string{"in-toto.io/predicate-type": predicateTypeOf(d.T, statement)}))
	}
	platform, attestation := oci.Plain(image.Descriptor), oci.Plain(d.put(doc, "").Descriptor)
	platform.Platform, attestation.Platform = &ocispec.Platform{OS: "linux", Architecture: "amd64"}, &ocispec.Platform{OS: "unknown", Architecture: "unknown"}
	attestation.Annotations = map[string]string{"vnd.docker.reference.type": "attestation-manifest", "vnd.docker.reference.digest": string(image.Digest)}
	index, err := oci.Encode(oci.NewIndex([]oci.Descriptor{platform, attestation}))
	rig.Must(d.T, err)
	return d.Manifest(index, tag)
}

// inEveryWay stores one image for each way to attach this SBOM, tagged with the name of the way.
func (d describer) inEveryWay(sbom string) (tags []string) {
	attested := func(image *oci.Manifest) string { return statementOn(image, sbomPredicate, sbom) }
	provenance := func(image *oci.Manifest) string { return statementOn(image, provenancePredicate, "{}") }
	for _, way := range []struct {
		tag    string
		attach func(image *oci.Manifest)
	}{
		{"att", func(m *oci.Manifest) {
			d.attestUnderTag(m, statementOn(m, sbomPredicate, spdxOf("older@1")), attested(m), provenance(m))
		}},
		{"built", func(m *oci.Manifest) { d.built("built", m, attested(m), provenance(m)) }},
		{"bundle", func(m *oci.Manifest) {
			d.refer(m, 2021, bundleType, bundleAround(attested(m)), "dev.sigstore.bundle.predicateType", sbomPredicate)
		}},
		{"envelope", func(m *oci.Manifest) {
			d.refer(m, 2021, envelopeType, envelopeOf(provenance(m))+"\n"+envelopeOf(attested(m)), "in-toto.io/predicate-type", sbomPredicate)
		}},
		{"mislabelled", func(m *oci.Manifest) {
			d.refer(m, 2021, bundleType, bundleAround(attested(m)), "dev.sigstore.bundle.predicateType", signPredicate)
			d.refer(m, 2022, bundleType, bundleAround(statementOn(m, signPredicate, "{}")), "dev.sigstore.bundle.predicateType", signPredicate)
		}},
		{"plain", func(m *oci.Manifest) {
			d.refer(m, 2020, rig.SBOM, spdxOf("older@1"))
			d.refer(m, 2021, rig.SBOM, sbom)
		}},
		{"sbom", func(m *oci.Manifest) {
			d.put(ocispec.Manifest{Layers: []oci.Descriptor{d.layer("text/spdx+json", sbom, nil)}}, attachment.CosignTags(m.Digest)[2])
		}},
	} {
		way.attach(d.image(way.tag, "amd64", "{}", way.tag))
		tags = append(tags, way.tag)
	}
	d.Commit()
	return tags
}
