package kind

import (
	"encoding/base64"
	"errors"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func statement(predicateType, predicate string) string {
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
	"SPDX 2":    {spdxJSON, "application/spdx+json", SBOM},
	"SPDX 3":    {`{"@context":"https://spdx.org/rdf/3.0.1/spdx-context.jsonld","@graph":[]}`, "application/spdx+json", SBOM},
	"tag-value": {"## Document\n\nDataLicense: CC0-1.0\nSPDXVersion: SPDX-2.2\n", "text/spdx", SBOM},
	"CycloneDX": {`{"specVersion":"1.6","version":1,"bomFormat":"CycloneDX"}`, "application/vnd.cyclonedx+json", SBOM},
	"CycloneDX XML": {
		"<?xml version=\"1.0\" encoding=\"utf-16\"?>\n<!-- made -->\n<c:bom xmlns:c=\"http://cyclonedx.org/schema/bom/1.5\"/>",
		"application/vnd.cyclonedx+xml", SBOM,
	},
	"SARIF":                {`{"version":"2.1.0","runs":[{"results":[],"tool":{"driver":{"name":"lint"}}}]}`, "application/sarif+json", Scan},
	"SARIF without a run":  {`{"$schema":"https://json.schemastore.org/sarif-2.1.0.json","runs":[]}`, "application/sarif+json", Scan},
	"OpenVEX":              {`{"@context":"https:\/\/openvex.dev\/ns\/v0.2.0","statements":[]}`, "application/vnd.openvex+json", VEX},
	"a statement":          {statement(slsa, "{}"), typeStatement, Provenance},
	"an SBOM in one":       {statement("https://spdx.dev/Document", spdxJSON), typeStatement, SBOM},
	"an envelope":          {envelope(statement(slsa, `"???>>>"`)), typeEnvelope, Provenance},
	"URL-safe base64":      {`{"payloadType":"a","payload":"` + base64.RawURLEncoding.EncodeToString([]byte(statement(slsa, `"???>>>"`))) + `"}`, typeEnvelope, Provenance},
	"an envelope of text":  {envelope("hello"), typeEnvelope, ""},
	"lines of envelopes":   {envelope(statement(slsa, "1")) + "\n" + envelope(statement(slsa, "2")) + "\n", typeEnvelope, Provenance},
	"an attesting bundle":  {bundle(`"dsseEnvelope":` + envelope(statement(slsa, "{}"))), typeBundle, Provenance},
	"a bundle that signs":  {bundle(`"dsseEnvelope":` + envelope(statement("https://sigstore.dev/cosign/sign/v1", "{}"))), typeBundle, Signature},
	"a bundle of a digest": {bundle(`"messageSignature":{"signature":"AA=="}`), typeBundle, Signature},
	"an older bundle":      {`{"mediaType":"application/vnd.dev.sigstore.bundle+json;version=0.2","messageSignature":{}}`, bundleTypes + ".v0.2+json", Signature},
}

func (s sample) check(t *testing.T, what string, data []byte, cut bool) {
	t.Helper()
	got, err := Recognise(data, cut)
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
			s.check(t, name+" as "+how, data, false)
		}
	}
}

func TestTheStartOfALargeFileIsEnough(t *testing.T) {
	many := func(item string) string { return "[" + strings.Repeat(item+",", 100) + item + "]" }
	large := envelope(statement(slsa, many(`"a long predicate"`)))
	for name, s := range map[string]sample{
		"SPDX, files first":           {`{"files":` + many(`{"SPDXID":"SPDXRef-File"}`) + `,"spdxVersion":"SPDX-2.2"}`, "application/spdx+json", SBOM},
		"CycloneDX, components first": {`{"components":` + many(`{"bom-ref":"a"}`) + `,"bomFormat":"CycloneDX"}`, "application/vnd.cyclonedx+json", SBOM},
		"SARIF, results first":        {`{"runs":[{"results":` + many(`{"message":{"text":"a"}}`) + `}]}`, "application/sarif+json", Scan},
		"an envelope":                 {large, typeEnvelope, Provenance},
		"a bundle":                    {bundle(`"dsseEnvelope":` + large), typeBundle, Provenance},
	} {
		for end := 600; end < 640; end++ {
			s.check(t, name, []byte(s.text[:end]), true)
		}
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
		statement(slsa, "1") + "\n" + statement("https://spdx.dev/Document", "2"):           "both in-toto statement",
	} {
		if got, err := Recognise([]byte(text), false); !errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzRecognise(f *testing.F) {
	for _, s := range samples {
		f.Add([]byte(s.text), false)
	}
	f.Fuzz(func(t *testing.T, data []byte, cut bool) {
		if got, err := Recognise(data, cut); (err == nil) == (got.Type == "") {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}
