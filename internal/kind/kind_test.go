package kind

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

func TestNamesOfWhatToolsStore(t *testing.T) {
	const sign, slsa, spdx = "https://sigstore.dev/cosign/sign/v1", "https://slsa.dev/provenance/v0.2", "https://spdx.dev/Document"
	bundle := func(content, predicate string) map[string]string {
		return map[string]string{"dev.sigstore.bundle.content": content, "dev.sigstore.bundle.predicateType": predicate}
	}
	layers := func(key string, predicates ...string) (layers []oci.Descriptor) {
		for _, predicate := range predicates {
			layers = append(layers, oci.Descriptor{Annotations: map[string]string{key: predicate}})
		}
		return layers
	}
	for name, c := range map[string]struct {
		artifactType string
		annotations  map[string]string
		layers       []oci.Descriptor
		want         string
	}{
		"SPDX":                           {"application/spdx+json", nil, nil, "sbom"},
		"a type with a parameter":        {"application/vnd.CycloneDX+json; version=1.5", nil, nil, "sbom"},
		"Notation":                       {"application/vnd.cncf.notary.signature", nil, nil, "signature"},
		"SARIF":                          {"application/sarif+json", nil, nil, "scan"},
		"an unknown type":                {"application/vnd.example.signature", nil, nil, ""},
		"a .sig tag":                     {attachment.CosignType("sha256-0.sig"), nil, nil, "signature"},
		"a .sbom tag":                    {attachment.CosignType("sha256-0.sbom"), nil, nil, "sbom"},
		"an .att tag":                    {attachment.CosignType("sha256-0.att"), nil, layers("predicateType", slsa, "cosign.sigstore.dev/attestation/vuln/v1", slsa), "provenance scan"},
		"an .att tag that says it signs": {attachment.CosignType("sha256-0.att"), nil, layers("predicateType", sign), ""},
		"buildx":                         {"application/vnd.oci.image.config.v1+json", nil, layers("in-toto.io/predicate-type", slsa, spdx), "sbom provenance"},
		"cosign sign":                    {typeBundle, bundle("dsse-envelope", sign), nil, "signature"},
		"cosign attest":                  {typeBundle, bundle("dsse-envelope", "https://openvex.dev/ns/v0.2.0"), nil, "vex"},
		"a custom attestation":           {typeBundle, bundle("dsse-envelope", "https://cosign.sigstore.dev/attestation/v1"), nil, ""},
		"a signed message":               {"application/vnd.dev.sigstore.bundle+json;version=0.2", bundle("message-signature", ""), nil, "signature"},
		"a bundle that says nothing":     {typeBundle, nil, nil, ""},
		"a bundle that says both":        {typeBundle, bundle("dsse-envelope", sign), layers("predicateType", spdx), "sbom"},
		"an unsigned statement":          {typeStatement, map[string]string{"in-toto.io/predicate-type": sign}, nil, ""},
		"a look-alike predicate":         {typeBundle, bundle("dsse-envelope", "https://slsa.dev/provenance-policy/v1"), nil, ""},
	} {
		if got := strings.Join(Of(c.artifactType, c.annotations, c.layers), " "); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestEveryTypeIsValidAndHasOneName(t *testing.T) {
	for _, f := range table {
		for _, artifactType := range f.types {
			if got := strings.Join(Of(artifactType, nil, nil), " "); got != f.name || !oci.IsMediaType(artifactType) {
				t.Errorf("%s stands for %q, want %q", artifactType, got, f.name)
			}
		}
	}
	for _, name := range Names() {
		if !slices.ContainsFunc(table, func(f format) bool { return f.name == name }) {
			t.Errorf("nothing stands for %s", name)
		}
	}
}

func TestTheDocsHoldTheTable(t *testing.T) {
	code := func(words ...string) string {
		if len(words) == 0 || words[0] == "" {
			return ""
		}
		return "`" + strings.Join(words, "`, `") + "`"
	}
	want := "| Name | Format | Recognised | Artifact types | Predicate types |\n|---|---|---|---|---|\n"
	for _, f := range table {
		name, recognised := code(f.name), ""
		if f.name == "" {
			name = "by predicate"
		}
		if f.recognise != nil {
			recognised = "yes"
		}
		want += "| " + strings.Join([]string{name, f.title, recognised, code(f.types...), code(f.predicates...)}, " | ") + " |\n"
	}
	if page, err := os.ReadFile("../../docs/types.md"); err != nil || !strings.Contains(string(page)+"\n", "\n\n"+want+"\n") {
		t.Fatalf("docs/types.md should hold this table (%v):\n%s", err, want)
	}
}
