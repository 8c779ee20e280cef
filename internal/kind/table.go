package kind

import (
	"strings"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/statement"
)

// The short names. Each stands for several artifact types and predicate types.
const (
	SBOM       = "sbom"
	Signature  = "signature"
	Provenance = "provenance"
	VEX        = "vex"
	Scan       = "scan"
)

const (
	typeCycloneDX    = "application/vnd.cyclonedx+json"
	typeCycloneDXXML = "application/vnd.cyclonedx+xml"
	typeStatement    = "application/vnd.in-toto+json"
	typeEnvelope     = "application/vnd.dsse.envelope.v1+json"
	// bundleTypes is how the type of each version of a Sigstore bundle starts.
	bundleTypes = "application/vnd.dev.sigstore.bundle"
	typeBundle  = bundleTypes + ".v0.3+json"
)

// format is a file format, with the types that attachments of that format have.
type format struct {
	// name is empty for a wrapper, such as a DSSE envelope, which takes the name of its predicate type.
	name, title string
	// types holds the artifact type that is written, then other spellings.
	types []string
	// layerType is the media type of the file, if that is not the artifact type.
	layerType string
	// predicates are in-toto predicate types. Each also matches with a version after it, such as /v1.
	predicates []string
	// mayBeVEX says that other tools store VEX documents under these types too.
	mayBeVEX bool
	// recognise, if set, reports whether a document has this format.
	recognise func(document) bool
}

// table drives names, recognition and completion. A test checks that docs/types.md shows the same rows.
var table = []format{
	{
		name: SBOM, title: "SPDX JSON",
		types:      []string{"application/spdx+json", "text/spdx+json", "application/vnd.spdx+json", "application/vnd.in-toto.spdx+dsse"},
		predicates: []string{"https://spdx.dev/Document"},
		recognise: func(d document) bool {
			return d.starts("spdxVersion", "SPDX-") || d.starts("SPDXID", "SPDXRef-DOCUMENT")
		},
	},
	{
		name: SBOM, title: "SPDX 3 JSON-LD",
		types:     []string{"application/spdx3+json"},
		recognise: func(d document) bool { return d.hasContext("https://spdx.org/rdf/3") },
	},
	{
		name: SBOM, title: "SPDX tag-value",
		types:     []string{"text/spdx", "application/spdx"},
		recognise: func(d document) bool { return d.starts("tag:SPDXVersion", "SPDX-") },
	},
	{
		name: SBOM, title: "SPDX XML",
		types:     []string{"application/spdx+xml", "text/spdx+xml"},
		recognise: func(d document) bool { return d.has("xml:Document.spdxVersion") || d.has("xml:RDF.SpdxDocument") },
	},
	{
		name: SBOM, title: "SPDX YAML",
		types:     []string{"application/spdx+yaml", "text/spdx+yaml"},
		recognise: func(d document) bool { return d.starts("yaml:spdxVersion", "SPDX-") },
	},
	{
		name: SBOM, title: "CycloneDX JSON",
		types:      []string{typeCycloneDX, "application/vnd.cyclonedx", "application/cyclonedx+json", "application/vnd.in-toto.cyclonedx+dsse"},
		predicates: []string{"https://cyclonedx.org/bom", "https://cyclonedx.org/schema"},
		mayBeVEX:   true,
		recognise:  func(d document) bool { return d.isCycloneDX() && !d.onlyVulnerabilities("") },
	},
	{
		name: SBOM, title: "CycloneDX XML",
		types:     []string{typeCycloneDXXML},
		mayBeVEX:  true,
		recognise: func(d document) bool { return d.isCycloneDXXML() && !d.onlyVulnerabilities("xml:bom.") },
	},
	{name: SBOM, title: "CycloneDX protobuf", types: []string{"application/x.vnd.cyclonedx+protobuf"}},
	{
		name: SBOM, title: "Syft JSON",
		types:      []string{"application/vnd.syft+json"},
		predicates: []string{"https://syft.dev/bom"},
		recognise: func(d document) bool {
			return d.has("artifacts") && (d.Fields["descriptor.name"] == "syft" || strings.Contains(d.Fields["schema.url"], "/anchore/syft/"))
		},
	},
	{name: SBOM, title: "Docker Scout SBOM", predicates: []string{"https://scout.docker.com/sbom"}},
	{name: SBOM, title: "Harbor SBOM", types: []string{"application/vnd.goharbor.harbor.sbom.v1"}},
	{name: SBOM, title: "cosign `.sbom` tag", types: []string{attachment.CosignType(".sbom")}},

	{name: Signature, title: "cosign `.sig` tag", types: []string{attachment.CosignType(".sig"), "application/vnd.dev.cosign.simplesigning.v1+json"}},
	{name: Signature, title: "cosign 3, in a Sigstore bundle", predicates: []string{"https://sigstore.dev/cosign/sign"}},
	{name: Signature, title: "Notation", types: []string{"application/vnd.cncf.notary.signature", "application/vnd.cncf.notary.v2.signature"}},

	{
		name: Provenance, title: "SLSA provenance",
		types:      []string{"application/vnd.in-toto.provenance+json", "application/vnd.in-toto.provenance+dsse"},
		predicates: []string{"https://slsa.dev/provenance", "https://in-toto.io/Provenance"},
	},
	{name: Provenance, title: "Docker Scout provenance", predicates: []string{"https://scout.docker.com/provenance"}},

	{
		name: VEX, title: "OpenVEX",
		types:      []string{"application/vnd.openvex+json", "application/openvex+json", "application/vex+json"},
		predicates: []string{"https://openvex.dev/ns"},
		recognise:  func(d document) bool { return d.hasContext("https://openvex.dev/ns") },
	},
	{
		name: VEX, title: "CycloneDX VEX",
		types:      []string{"application/vnd.cyclonedx.vex+json"},
		layerType:  typeCycloneDX,
		predicates: []string{"https://cyclonedx.org/vex"},
		recognise:  func(d document) bool { return d.isCycloneDX() && d.onlyVulnerabilities("") },
	},
	{
		name: VEX, title: "CycloneDX VEX as XML",
		types:     []string{"application/vnd.cyclonedx.vex+xml"},
		layerType: typeCycloneDXXML,
		recognise: func(d document) bool { return d.isCycloneDXXML() && d.onlyVulnerabilities("xml:bom.") },
	},
	{
		name: VEX, title: "CSAF VEX",
		types: []string{"application/csaf+json", "application/vnd.csaf+json"},
		recognise: func(d document) bool {
			return d.has("document.csaf_version") && d.Fields["document.category"] == "csaf_vex"
		},
	},

	{
		name: Scan, title: "SARIF",
		types: []string{"application/sarif+json"},
		recognise: func(d document) bool {
			return d.has("runs") && (strings.Contains(strings.ToLower(d.Fields["$schema"]), "sarif") || d.has("runs[].tool.driver"))
		},
	},
	{
		name: Scan, title: "Trivy JSON",
		types: []string{"application/vnd.aquasec.trivy.report+json", "application/vnd.aquasec.trivy.report.v1+json"},
		recognise: func(d document) bool {
			return d.has("SchemaVersion") && (d.has("ArtifactName") || d.has("Results[].Target"))
		},
	},
	{name: Scan, title: "Vulnerability attestation", predicates: []string{"https://cosign.sigstore.dev/attestation/vuln", "https://in-toto.io/attestation/vulns"}},
	{name: Scan, title: "Docker Scout scans", predicates: []string{"https://scout.docker.com/vulnerabilities", "https://scout.docker.com/secrets", "https://scout.docker.com/virus"}},

	{title: "in-toto statement", types: []string{typeStatement}, recognise: document.IsStatement},
	{title: "DSSE envelope", types: []string{typeEnvelope, "application/vnd.in-toto+dsse"}, recognise: func(d document) bool { return d.has("payload") && d.has("payloadType") }},
	{
		title: "Sigstore bundle", types: []string{typeBundle},
		recognise: func(d document) bool {
			return d.starts("mediaType", bundleTypes) && (d.has("dsseEnvelope") || d.has("messageSignature"))
		},
	},
	{title: "cosign `.att` tag", types: []string{attachment.CosignType(".att")}},
}

// jsonFields are the fields of a JSON document that the table looks at. The reader
// keeps only these and their parents, so its memory does not grow with the file.
var jsonFields = statement.WithParents(
	"spdxVersion", "SPDXID", "@context[]",
	"bomFormat", "components[]", "services[]", "vulnerabilities[]",
	"predicate.components[]", "predicate.services[]", "predicate.vulnerabilities[]",
	"artifacts", "descriptor.name", "schema.url",
	"document.csaf_version", "document.category",
	"$schema", "runs[].tool.driver",
	"SchemaVersion", "ArtifactName", "Results[].Target",
	"payloadType", "mediaType", "messageSignature",
)
