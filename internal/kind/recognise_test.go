package kind

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/internal/statement"
)

func statementOf(predicateType, predicate string) string {
	return `{"_type":"https://in-toto.io/Statement/v1","subject":[{"name":"app"}],"predicateType":"` + predicateType + `","predicate":` + predicate + `}`
}

func envelope(payload string) string {
	return `{"payload":"` + base64.StdEncoding.EncodeToString([]byte(payload)) + `","payloadType":"application/vnd.in-toto+json","signatures":[{"sig":"AA=="}]}`
}

func bundle(content string) string {
	return `{"mediaType":"application/vnd.dev.sigstore.bundle.v0.3+json","verificationMaterial":{"publicKey":{"hint":"AA=="}},` + content + `}`
}

const (
	spdxJSON = "{\n \"SPDXID\": \"SPDXRef-DOCUMENT\",\n \"name\": \"café\",\n \"spdxVersion\": \"SPDX-2.3\"\n}\n"
	slsa     = "https://slsa.dev/provenance/v1"
)

type sample struct{ text, artifactType, name string }

var samples = map[string]sample{
	"SPDX 2":                {spdxJSON, "application/spdx+json", SBOM},
	"SPDX 3":                {`{"@context":"https://spdx.org/rdf/3.0.1/spdx-context.jsonld","@graph":[]}`, "application/spdx3+json", SBOM},
	"SPDX 3 with contexts":  {`{"@context":["https://example.com/ns","https://spdx.org/rdf/3.0.1/spdx-context.jsonld",{"a":"b"}]}`, "application/spdx3+json", SBOM},
	"SPDX XML":              {"<Document>\n<files><name>a</name></files><spdxVersion>SPDX-2.3</spdxVersion></Document>", "application/spdx+xml", SBOM},
	"SPDX RDF":              {`<rdf:RDF xmlns:rdf="urn:rdf" xmlns:spdx="http://spdx.org/rdf/terms#"><spdx:File/><spdx:SpdxDocument/></rdf:RDF>`, "application/spdx+xml", SBOM},
	"SPDX YAML":             {"---\nSPDXID: SPDXRef-DOCUMENT\nfiles:\n- name: a\n  comment: |\n    some text\nspdxVersion: \"SPDX-2.3\"\n", "application/spdx+yaml", SBOM},
	"Syft":                  {`{"artifacts":[],"descriptor":{"name":"syft"}}`, "application/vnd.syft+json", SBOM},
	"Trivy":                 {`{"SchemaVersion":2,"ArtifactName":"app"}`, "application/vnd.aquasec.trivy.report+json", Scan},
	"CSAF VEX":              {`{"document":{"csaf_version":"2.0","category":"csaf\u005fvex","title":"\u00e9 \"\\"}}`, "application/csaf+json", VEX},
	"CycloneDX VEX":         {`{"bomFormat":"CycloneDX","metadata":{"component":{}},"components":[],"vulnerabilities":[{}]}`, "application/vnd.cyclonedx.vex+json", VEX},
	"an empty VEX":          {`{"bomFormat":"CycloneDX","vulnerabilities":[]}`, "application/vnd.cyclonedx.vex+json", VEX},
	"an empty SBOM":         {`{"bomFormat":"CycloneDX","components":[],"vulnerabilities":[]}`, typeCycloneDX, SBOM},
	"an SBOM with findings": {`{"bomFormat":"CycloneDX","vulnerabilities":[{}],"components":[{}]}`, typeCycloneDX, SBOM},
	"XML VEX":               {`<bom xmlns="http://cyclonedx.org/schema/bom/1.5"><metadata><component/></metadata><vulnerabilities><vulnerability/></vulnerabilities></bom>`, "application/vnd.cyclonedx.vex+xml", VEX},
	"XML with findings":     {`<bom xmlns="http://cyclonedx.org/schema/bom/1.5"><vulnerabilities><vulnerability/></vulnerabilities><components><component/></components></bom>`, typeCycloneDXXML, SBOM},
	"Docker Scout":          {statementOf("https://scout.docker.com/vulnerabilities/v0.1", "{}"), typeStatement, Scan},
	"tag-value":             {"## Document\n\nDataLicense: CC0-1.0\nSPDXVersion: SPDX-2.2\n", "text/spdx", SBOM},
	"CycloneDX":             {`{"specVersion":"1.6","version":1,"bomFormat":"CycloneDX"}`, "application/vnd.cyclonedx+json", SBOM},
	"CycloneDX XML": {
		"<?xml version=\"1.0\" encoding=\"utf-16\"?>\n<!-- made -->\n<c:bom xmlns:c=\"http://cyclonedx.org/schema/bom/1.5\"/>",
		"application/vnd.cyclonedx+xml", SBOM,
	},
	"SARIF":                {`{"version":"2.1.0","runs":[{"results":[],"tool":{"driver":{"name":"lint"}}}]}`, "application/sarif+json", Scan},
	"SARIF without a run":  {`{"$schema":"https://json.schemastore.org/sarif-2.1.0.json","runs":[]}`, "application/sarif+json", Scan},
	"OpenVEX":              {`{"@context":"https:\/\/openvex.dev\/ns\/v0.2.0","statements":[]}`, "application/vnd.openvex+json", VEX},
	"a statement":          {statementOf(slsa, "{}"), typeStatement, Provenance},
	"an SBOM in one":       {statementOf("https://spdx.dev/Document", spdxJSON), typeStatement, SBOM},
	"an envelope":          {envelope(statementOf(slsa, `"???>>>"`)), typeEnvelope, Provenance},
	"URL-safe base64":      {`{"payloadType":"a","payload":"` + base64.RawURLEncoding.EncodeToString([]byte(statementOf(slsa, `"???>>>"`))) + `"}`, typeEnvelope, Provenance},
	"an envelope of text":  {envelope("hello"), typeEnvelope, ""},
	"lines of envelopes":   {envelope(statementOf(slsa, "1")) + "\n" + envelope(statementOf(slsa, "2")) + "\n", typeEnvelope, Provenance},
	"an attesting bundle":  {bundle(`"dsseEnvelope":` + envelope(statementOf(slsa, "{}"))), typeBundle, Provenance},
	"a bundle that signs":  {bundle(`"dsseEnvelope":` + envelope(statementOf("https://sigstore.dev/cosign/sign/v1", "{}"))), typeBundle, Signature},
	"a bundle of a digest": {bundle(`"messageSignature":{"signature":"AA=="}`), typeBundle, Signature},
	"an older bundle":      {`{"mediaType":"application/vnd.dev.sigstore.bundle+json;version=0.2","messageSignature":{}}`, bundleTypes + ".v0.2+json", Signature},
}

func (s sample) check(t *testing.T, what string, data []byte) {
	t.Helper()
	parts, err := Recognise(bytes.NewReader(data))
	if len(parts) != 1 {
		t.Errorf("%s: got %v, %v", what, parts, err)
		return
	}
	got := parts[0]
	if name := strings.Join(Of(got.Type, got.Annotations(), nil), " "); err != nil || got.Type != s.artifactType || name != s.name {
		t.Errorf("%s: got %s, %q, %v; want %s, %q", what, got.Type, name, err, s.artifactType, s.name)
	}
}

func TestFilesAreRecognisedHoweverTheyAreSaved(t *testing.T) {
	for how, saved := range map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8, "marked": unicode.UTF8BOM,
		"UTF-16": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "unmarked UTF-16": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for name, s := range samples {
			data, err := saved.NewEncoder().Bytes([]byte(strings.ReplaceAll("\n"+s.text, "\n", "\r\n")))
			if err != nil {
				t.Fatal(err)
			}
			s.check(t, name+" as "+how, data)
		}
	}
}

func TestLargeFilesAreReadToTheEndInLittleMemory(t *testing.T) {
	long := `"` + strings.Repeat("x", 8<<20) + `"`
	large := `{"_type":"https://in-toto.io/Statement/v1","predicate":` + long + `,"predicateType":"` + slsa + `"}`
	for name, s := range map[string]sample{
		"SPDX":        {`{"comment":` + long + `,"spdxVersion":"SPDX-2.2"}`, "application/spdx+json", SBOM},
		"YAML":        {"comment: " + long + "\nspdxVersion: SPDX-2.2", "application/spdx+yaml", SBOM},
		"CycloneDX":   {`{"vulnerabilities":[` + long + `],"components":[{}],"bomFormat":"CycloneDX"}`, typeCycloneDX, SBOM},
		"a statement": {large, typeStatement, Provenance},
		"an envelope": {envelope(large), typeEnvelope, Provenance},
		"a bundle":    {`{"dsseEnvelope":` + envelope(large) + `,"mediaType":"` + typeBundle + `"}`, typeBundle, Provenance},
	} {
		data := []byte(s.text)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		s.check(t, name, data)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > 2<<20 {
			t.Errorf("%s: allocated %d bytes", name, used)
		}
	}
}

func TestEachBundleIsAPart(t *testing.T) {
	line := bundle(`"dsseEnvelope":` + envelope(statementOf(slsa, "{}")))
	text := " " + line + "\r\n\n" + line + "\n"
	parts, err := Recognise(strings.NewReader(text))
	if err != nil || len(parts) != 2 {
		t.Fatalf("got %v, %v", parts, err)
	}
	for _, part := range parts {
		if got := text[part.Start:part.End]; got != line {
			t.Errorf("got %q", got)
		}
	}
}

func TestAFailedReadIsNotAnUnknownFormat(t *testing.T) {
	_, err := Recognise(io.MultiReader(strings.NewReader(spdxJSON[:9]), iotest.ErrReader(io.ErrClosedPipe)))
	if !errors.Is(err, io.ErrClosedPipe) || errors.Is(err, ErrUnknown) {
		t.Fatal(err)
	}
}

func TestWhatIsNotRecognised(t *testing.T) {
	for text, want := range map[string]string{
		"":                          "",
		"\x1f\x8b\x08\x00":          "",
		`{"name":"a package"}`:      "",
		`{"sbom":` + spdxJSON + `}`: "",
		`[` + spdxJSON + `]`:        "",
		`{"runs":[{"results":[]}]}`: "",
		`<bom xmlns="urn:other"/>`:  "",
		`{"mediaType":"application/vnd.dev.sigstore.bundle.v0.3+json","digest":"sha256:0"}`: "",
		"An SBOM starts so\nSPDXVersion: SPDX-2.3\n":                                        "",
		spdxJSON[:len(spdxJSON)-3]:                                                          "not valid JSON: unexpected EOF",
		spdxJSON + "Scan finished.":                                                         "not valid JSON",
		"\xff\xfe\x00\x00{\x00\x00\x00":                                                     "UTF-32",
		`{"spdxVersion":"SPDX-2.3","bomFormat":"CycloneDX"}`:                                "both SPDX JSON and CycloneDX JSON",
		`{"document":{"csaf_version":"2.0","category":"csaf_base"}}`:                        "",
		"sbom:\n  spdxVersion: SPDX-2.3\n":                                                  "",
		`{"spdxVersion":"SPDX-2.3",}`:                                                       "not valid JSON",
		`{"spdxVersion":"SPDX-2.3","a":tru}`:                                                "not valid JSON",
		`{"a":` + strings.Repeat("[", 20_000):                                               "nests deeper",
	} {
		if got, err := Recognise(strings.NewReader(text)); !errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzRecognise(f *testing.F) {
	for _, s := range samples {
		f.Add([]byte(s.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := Recognise(bytes.NewReader(data)); (err == nil) == (len(got) == 0) {
			t.Fatalf("got %+v, %v", got, err)
		}
		// The streaming reader must accept the same JSON as the standard one.
		wrapped := []byte(`{"payload":` + string(data) + "}")
		r := statement.NewReader(bufio.NewReader(bytes.NewReader(wrapped)), jsonFields)
		_, _, err := r.Next()
		if valid := err == nil && r.Offset() == int64(len(wrapped)); valid != json.Valid(wrapped) && len(data) < statement.MaxValue {
			t.Fatalf("%q: %v", wrapped, err)
		}
	})
}
