package sbom

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// Each of these has the same three packages, beside an image, a distribution and a file.
var samples = map[string]string{
	"SPDX 2": `{"packages":[
		{"SPDXID":"SPDXRef-image","name":"app","versionInfo":"sha256:1","primaryPackagePurpose":"CONTAINER"},
		{"SPDXID":"SPDXRef-os","name":"debian","versionInfo":"12","primaryPackagePurpose":"OPERATING-SYSTEM"},
		{"SPDXID":"SPDXRef-a","name":"openssl","versionInfo":"3.0.5","externalRefs":[{"referenceLocator":"cpe:2.3:a"},{"referenceLocator":"pkg:generic/ssl"},{"referenceLocator":"pkg:deb/debian/openssl@3.0.5"}]},
		{"name":"@scope/caf\u00e9","externalRefs":[{"referenceLocator":"pkg:npm/%40scope/cafe@1.0.0"}]},
		{"SPDXID":"SPDXRef-c","name":"tool","versionInfo":"NOASSERTION"}],
		"files":[{"name":"x"}],"documentDescribes":["SPDXRef-c"],
		"relationships":[{"relatedSpdxElement":"SPDXRef-image","relationshipType":"DESCRIBES"}],"spdxVersion":"SPDX-2.3"}`,
	"SPDX 3": `{"@context":["https://spdx.org/rdf/3.0.1/spdx-context.jsonld"],"@graph":[
		{"type":"software_Package","spdxId":"urn:image","name":"app","software_primaryPurpose":"container"},
		{"type":"software_Package","name":"openssl","software_packageVersion":"3.0.5","software_packageUrl":"pkg:deb/debian/openssl@3.0.5"},
		{"name":"@scope/café","externalIdentifier":[{"type":"ExternalIdentifier","identifier":"pkg:npm/%40scope/cafe@1.0.0"}],"type":"software_Package"},
		{"type":"software_File","name":"x"},{"type":"Tool","name":"scanner"},
		{"type":"software_Sbom","rootElement":["urn:image"],"element":["urn:image",{"@type":"software_Package","name":"tool"}]}]}`,
	"tag-value": "# made <text>\r\nSPDXVersion: SPDX-2.3\r\nPackageName: app\nSPDXID: SPDXRef-image\nPrimaryPackagePurpose: CONTAINER\nFileName: x\nSPDXID: SPDXRef-x\n" +
		"PackageName: openssl\nPackageComment: <text>one\nPackageName: quoted\n" + strings.Repeat("x", 100_000) + "</text>\nPackageVersion: 3.0.5\n" +
		"ExternalRef: PACKAGE-MANAGER purl pkg:deb/debian/openssl@3.0.5\nRelationship: SPDXRef-DOCUMENT DESCRIBES SPDXRef-image\n" +
		"PackageName: @scope/café\nExternalRef: PACKAGE_MANAGER purl pkg:npm/%40scope/cafe@1.0.0\nPackageName: <text>tool</text>",
	"CycloneDX": `{"metadata":{"tools":{"components":[{"name":"scanner"}]},"component":{"type":"container","name":"app","components":[{"name":"tool"}]}},
		"components":[{"type":"operating-system","name":"debian","version":12,"components":[
			{"name":"openssl","version":"3.0.5","purl":"pkg:deb/debian/openssl@3.0.5","pedigree":{"ancestors":[{"name":"older"}]}}]},
			{"type":"file","name":"x"},{"group":"@scope","name":"café","version":"1.0.0","purl":"pkg:npm/%40scope/cafe@1.0.0"},{"name":"tool"}],"bomFormat":"CycloneDX"}`,
	"CycloneDX XML": `<?xml version="1.0" encoding="UTF-16"?><bom xmlns="http://cyclonedx.org/schema/bom/1.6">
		<metadata><tools><components><component><name>scanner</name></component></components></tools><component type="container"><name>app</name></component></metadata>
		<components><component type="operating-system"><name>debian</name><components>
			<component><supplier><name>them</name></supplier><name>openssl</name><version> 3.0.5 </version><purl>pkg:deb/debian/openssl@3.0.5</purl></component></components></component>
			<component type="file"><name>x</name></component><component><name><![CDATA[tool]]></name></component>
			<component><group>@scope</group><name>caf&#233;</name><purl>pkg:npm/%40scope/cafe@1.0.0</purl></component></components></bom>`,
	"Syft": `{"artifacts":[{"name":"openssl","version":"3.0.5","type":"deb","purl":"pkg:deb/debian/openssl@3.0.5","metadata":{"name":"other"}},
		{"name":"@scope/café","version":"1.0.0","purl":"pkg:npm/%40scope/cafe@1.0.0"},{"name":"tool","version":"UNKNOWN","purl":""}],"descriptor":{"name":"syft"}}`,
}

func attested(predicate string) string {
	if !strings.HasPrefix(predicate, "{") {
		quoted, _ := json.Marshal(predicate)
		predicate = string(quoted)
	}
	return `{"predicate":` + predicate + `,"_type":"https://in-toto.io/Statement/v1"}`
}

func TestEveryFormatGivesTheSamePackages(t *testing.T) {
	want := []Package{pkg("@scope/café", "1.0.0", "pkg:npm/%40scope/cafe@1.0.0"), pkg("openssl", "3.0.5", "pkg:deb/debian/openssl@3.0.5"), {Name: "tool"}}
	for format, text := range samples {
		var zipped bytes.Buffer
		zip := gzip.NewWriter(&zipped)
		_, err := zip.Write([]byte(text))
		wide, wideErr := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		if err := errors.Join(err, wideErr, zip.Close()); err != nil {
			t.Fatal(err)
		}
		envelope := fmt.Sprintf(`{"payload":%q,"payloadType":"t"}`, base64.StdEncoding.EncodeToString([]byte(attested(text))))
		for wrapping, file := range map[string]string{
			"plain": text, "with a mark": "\ufeff" + text, "UTF-16": wide, "gzip": zipped.String(), "statement": attested(text), "envelope": envelope,
			"bundle": `{"dsseEnvelope":` + envelope + `}`, "after provenance": attested(`{"builder":{}}`) + "\n" + envelope, "as Data": attested(strings.Replace(attested(text), `"predicate"`, `"Data"`, 1)),
		} {
			documents, err := Read(strings.NewReader(file), nil)
			if err != nil || len(documents) != 1 || !slices.Equal(documents[0].Packages, want) {
				t.Errorf("%s, %s: %v, %v", format, wrapping, documents, err)
			}
		}
	}
}

func TestWhatCannotBeReadIsAnError(t *testing.T) {
	for want, files := range map[string][]string{
		"is not SPDX":       {"", "hello", `{"packages":[{"name":"a"}]}`, "<html></html>", "spdxVersion: SPDX-2.3\npackages: []", "[]"},
		"cannot be read as": {samples["SPDX 2"][:300], samples["CycloneDX XML"][:400], samples["Syft"] + "x", `{"spdxVersion":"SPDX-2.3","packages":"none"}`},
		"is not closed":     {"SPDXVersion: SPDX-2.3\nComment: <text>\nPackageName: a"},
		"limit of 1000 levels": {
			`{"bomFormat":"CycloneDX",` + strings.Repeat(`"components":[{`, 1100),
			`<bom xmlns="http://cyclonedx.org/schema/bom/1.6">` + strings.Repeat("<components><component>", 1100),
		},
		"limit of 16 KiB": {`{"packages":[{"name":"` + strings.Repeat("a", 20_000) + `"}]}`, "PackageName: " + strings.Repeat("a", 50_000)},
		"limit of 16 MiB": {`<bom xmlns="http://cyclonedx.org/schema/bom/1.6">` + strings.Repeat("a", 17<<20)},
	} {
		for _, file := range files {
			if _, err := Read(strings.NewReader(file), nil); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%.60q: %v, want %q", file, err, want)
			}
		}
	}
}

func TestEmptyDocuments(t *testing.T) {
	none := func(Package) bool { return false }
	for file, want := range map[string][2]bool{
		samples["Syft"]: {false, false},
		`{"spdxVersion":"SPDX-2.3","packages":null}`:                                                                 {true, false},
		`{"spdxVersion":"SPDX-2.3","packages":[{"name":"a","SPDXID":"a"}],"documentDescribes":["a"]}`:                {true, false},
		`{"spdxVersion":"SPDX-2.3","packages":[{"name":"a","SPDXID":"a"}],"documentDescribes":["b"]}`:                {false, false},
		`{"bomFormat":"CycloneDX","vulnerabilities":[{}]}`:                                                           {true, true},
		`<bom xmlns="http://cyclonedx.org/schema/bom/1.6"><vulnerabilities><vulnerability/></vulnerabilities></bom>`: {true, true},
	} {
		documents, err := Read(strings.NewReader(file), none)
		if err != nil || len(documents[0].Packages) > 0 || [2]bool{documents[0].IsEmpty, documents[0].HasVulnerabilities} != want {
			t.Errorf("%.60q: %+v, %v", file, documents, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range samples {
		f.Add(text[:min(len(text), 2000)])
		f.Add(attested(text[:min(len(text), 2000)]))
	}
	f.Fuzz(func(t *testing.T, file string) {
		documents, err := Read(strings.NewReader(file), nil)
		if err == nil && len(documents) == 0 {
			t.Error("neither an SBOM nor an error")
		}
		for _, d := range documents {
			if len(d.Packages) == 0 && !d.IsEmpty || slices.ContainsFunc(d.Packages, func(p Package) bool { return p.Name == "" }) {
				t.Errorf("%+v", d)
			}
		}
	})
}

func TestAncestorsAreKeptApartFromPackages(t *testing.T) {
	for _, file := range []string{
		`{"bomFormat":"CycloneDX","components":[{"pedigree":{"descendants":[{"name":"later"}],"variants":[{"name":"c"}],
			"ancestors":[{"name":"a","pedigree":{"ancestors":[{"name":"b"}]}}]},"name":"fork"}]}`,
		`<bom xmlns="http://cyclonedx.org/schema/bom/1.6"><components><component><pedigree>
			<ancestors><component><pedigree><ancestors><component><name>b</name></component></ancestors></pedigree><name>a</name></component></ancestors>
			<descendants><component><name>later</name></component></descendants><variants><component><name>c</name></component></variants>
			</pedigree><name>fork</name></component></components></bom>`,
	} {
		documents, err := Read(strings.NewReader(file), nil)
		if err != nil || !slices.Equal(documents[0].Packages, []Package{{Name: "fork"}}) || !slices.Equal(documents[0].Ancestors, []Package{{Name: "a"}, {Name: "b"}, {Name: "c"}}) {
			t.Errorf("%.60q: %+v, %v", file, documents, err)
		}
	}
}

func TestTheCaseOfKeysIsIgnored(t *testing.T) {
	// The keys that tell the format stay, so that each file is still taken for an SBOM.
	keys := regexp.MustCompile(`"(packages|artifacts|components|@graph|name|version\w*|purl|external\w+|referenceLocator|identifier|software_\w+|relat\w+|ancestors)":` +
		`|</?(components?|name|version|purl)\b|\n(Package\w+|ExternalRef):`)
	for format, text := range samples {
		want, _ := Read(strings.NewReader(text), nil)
		got, err := Read(strings.NewReader(keys.ReplaceAllStringFunc(text, strings.ToUpper)), nil)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v, %v", format, got, err)
		}
	}
	for _, file := range []string{
		`{"BOMFormat":"CycloneDX","Components":[{"name":"a","Name":"an extension"}],"data":"<html/>"}`,
		`{"Predicate":{"SPDXVersion":"SPDX-2.3","Packages":[{"Name":"an extension","name":"a"}]}}`,
	} {
		if got, err := Read(strings.NewReader(file), nil); err != nil || !slices.Equal(got[0].Packages, []Package{{Name: "a"}}) {
			t.Errorf("%s: %v, %v", file, got, err)
		}
	}
}
