package kind

import (
	"strings"

	"github.com/affix-oci/affix/internal/attachment"
)

// The names that stand for every way such a thing is stored.
const (
	SBOM       = "sbom"
	Signature  = "signature"
	Provenance = "provenance"
	VEX        = "vex"
	Scan       = "scan"
)

const (
	typeStatement = "application/vnd.in-toto+json"
	typeEnvelope  = "application/vnd.dsse.envelope.v1+json"
	// bundleTypes is how the type of each version of a Sigstore bundle starts.
	bundleTypes = "application/vnd.dev.sigstore.bundle"
	typeBundle  = bundleTypes + ".v0.3+json"
)

// format is one way to store a thing.
type format struct {
	// name is empty for a wrapper, which is whatever its predicate is.
	name, title string
	// types holds the artifact type that is written, then other spellings.
	types []string
	// predicates are in-toto predicate types. Each covers the versions below it.
	predicates []string
	// recognise, if set, tells a file of this format.
	recognise func(document) bool
}

// table drives names, recognition and completion, and a test holds docs/types.md to it.
var table = []format{
	{
		name: SBOM, title: "SPDX JSON",
		types:      []string{"application/spdx+json", "text/spdx+json", "application/vnd.spdx+json", "application/spdx3+json", "application/vnd.in-toto.spdx+dsse"},
		predicates: []string{"https://spdx.dev/Document"},
		recognise: func(d document) bool {
			return d.starts("spdxVersion", "SPDX-") || d.starts("SPDXID", "SPDXRef-DOCUMENT") ||
				d.starts("@context", "https://spdx.org/rdf/3") || d.starts("@context[]", "https://spdx.org/rdf/3") ||
				d.cut && (d.starts("files[].SPDXID", "SPDXRef-") || d.starts("packages[].SPDXID", "SPDXRef-"))
		},
	},
	{
		name: SBOM, title: "SPDX tag-value",
		types:     []string{"text/spdx", "application/spdx"},
		recognise: func(d document) bool { return d.starts(tagPrefix+"SPDXVersion", "SPDX-") },
	},
	{name: SBOM, title: "SPDX XML", types: []string{"application/spdx+xml", "text/spdx+xml"}},
	{
		name: SBOM, title: "CycloneDX JSON",
		types:      []string{"application/vnd.cyclonedx+json", "application/vnd.cyclonedx", "application/cyclonedx+json"},
		predicates: []string{"https://cyclonedx.org/bom", "https://cyclonedx.org/schema"},
		recognise: func(d document) bool {
			return d.starts("bomFormat", "CycloneDX") || d.cut && (d.has("components[].bom-ref") || strings.Contains(d.fields["$schema"], "//cyclonedx.org/schema/bom"))
		},
	},
	{
		name: SBOM, title: "CycloneDX XML",
		types:     []string{"application/vnd.cyclonedx+xml"},
		recognise: func(d document) bool { return d.starts(elementPrefix+"bom", "http://cyclonedx.org/schema/bom/") },
	},
	{name: SBOM, title: "CycloneDX protobuf", types: []string{"application/x.vnd.cyclonedx+protobuf"}},
	{name: SBOM, title: "Syft", types: []string{"application/vnd.syft+json"}, predicates: []string{"https://syft.dev/bom"}},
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
	{
		name: VEX, title: "OpenVEX",
		types:      []string{"application/vnd.openvex+json", "application/openvex+json", "application/vex+json"},
		predicates: []string{"https://openvex.dev/ns"},
		recognise:  func(d document) bool { return d.starts("@context", "https://openvex.dev/ns") },
	},
	{name: VEX, title: "CycloneDX VEX", predicates: []string{"https://cyclonedx.org/vex"}},
	{
		name: Scan, title: "SARIF",
		types: []string{"application/sarif+json"},
		recognise: func(d document) bool {
			return d.has("runs") && (strings.Contains(strings.ToLower(d.fields["$schema"]), "sarif") || d.has("runs[].tool.driver") || d.cut && d.has("runs[].results"))
		},
	},
	{name: Scan, title: "Vulnerability attestation", predicates: []string{"https://cosign.sigstore.dev/attestation/vuln", "https://in-toto.io/attestation/vulns"}},

	{title: "in-toto statement", types: []string{typeStatement}, recognise: document.isStatement},
	{
		title: "DSSE envelope", types: []string{typeEnvelope},
		recognise: func(d document) bool {
			return d.has("payload") && (d.has("payloadType") || d.cut && d.payload("payload").isStatement())
		},
	},
	{
		title: "Sigstore bundle", types: []string{typeBundle},
		recognise: func(d document) bool {
			return d.starts("mediaType", bundleTypes) && (d.has("dsseEnvelope") || d.has("messageSignature")) || d.cut && d.has("dsseEnvelope.payload")
		},
	},
	{title: "cosign `.att` tag", types: []string{attachment.CosignType(".att")}},
}
