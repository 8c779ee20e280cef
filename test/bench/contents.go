//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// sbomOf lists 300 packages as syft would, of which one is openssl.
func sbomOf(image, openssl string) string {
	var packages []string
	for i := range 300 {
		name, version := fmt.Sprint("library", i), fmt.Sprintf("1.%d.0-1", i)
		if i == 150 {
			name, version = "openssl", openssl
		}
		packages = append(packages, fmt.Sprintf(`{"name":%q,"SPDXID":"SPDXRef-Package-deb-%[1]s","versionInfo":%q,"downloadLocation":"NOASSERTION",`+
			`"licenseDeclared":"MIT","externalRefs":[{"referenceCategory":"PACKAGE-MANAGER","referenceType":"purl",`+
			`"referenceLocator":"pkg:deb/debian/%[1]s@%[2]s?arch=amd64&distro=debian-12"}]}`, name, version))
	}
	return fmt.Sprintf(`{"spdxVersion":"SPDX-2.3","name":%q,"packages":[%s]}`, image, strings.Join(packages, ","))
}

// findScript is the same search with regctl and jq. It compares versions only by their numbers.
const findScript = `
regctl repo ls "$1" | grep ^team/ |
xargs -P 16 -I {} sh -c 'regctl tag ls "$0" | sed "s|^|$0:|"' "$1/{}" |
xargs -P 16 -I {} sh -c 'regctl artifact get --subject "$0" --filter-artifact-type application/spdx+json --latest |
	jq -r --arg image "$0" -f match.jq' {}
`

const findFilter = `.packages[] | select(.name == "openssl" and (.versionInfo | split("-")[0] | split(".") | map(tonumber)) < [3, 0, 7]) | "\($image) \(.name)"`

// findPackage searches 40 repositories of 5 tags. Each image has an SBOM of its own, and one in ten has the old package.
func findPackage(shared *scope, scale int) map[string]setUp {
	var names []string
	for i := range 40 * scale {
		names = append(names, fmt.Sprintf("team/app%03d", i))
	}
	catalog, err := json.Marshal(map[string][]string{"repositories": names})
	rig.Must(shared, err)
	withCatalog := func(t rig.T) http.Handler {
		return rig.On("/v2/_catalog", rig.Answer(http.StatusOK, "application/json", string(catalog)))(olareg(t))
	}
	p, affected := hosted.start(shared, withCatalog), 0
	for i, name := range names {
		seeder := &rig.Seeder{T: shared, Store: p.direct.Repository(name)}
		for tag := range 5 {
			label, openssl := fmt.Sprint(name, ":v", tag), "3.0.11-1"
			if tag == 0 && i%2 == 0 {
				openssl, affected = "3.0.5-2", affected+1
			}
			image := seeder.Manifest(putImage(seeder, "amd64", []oci.Descriptor{seeder.Blob([]byte(label))}), fmt.Sprint("v", tag))
			seeder.Put(rig.Artifact{Name: sbomOf(label, openssl), Type: rig.SBOM, Subject: image})
		}
		seeder.Commit()
	}
	const peer = "regctl and jq, xargs -P 16"
	lines := map[string]string{affix: "affix find TEAM --package openssl --version <3.0.7", peer: "sh find.sh HOST"}
	return each(lines, func(s *scope, _ string) (trial, map[string][]string) {
		dir := s.TempDir()
		for file, text := range map[string]string{"find.sh": findScript, "match.jq": findFilter} {
			rig.Must(s, os.WriteFile(filepath.Join(dir, file), []byte(text), 0o600))
		}
		check := func(stdout []byte) string {
			if found := bytes.Count(stdout, []byte("openssl")); found != affected {
				s.Fatal(fmt.Sprintf("%d of %d images were found", found, affected))
			}
			return ""
		}
		return trial{dir: dir, sites: []*site{p}, check: check}, map[string][]string{"TEAM": {p.host + "/team/*"}, "HOST": {p.host}}
	})
}

// inspectIndex has an SBOM on each of six platforms, and a signature on the index.
func inspectIndex(shared *scope, _ int) map[string]setUp {
	p := hosted.start(shared, olareg)
	seeder := &rig.Seeder{T: shared, Store: p.direct.Repository("app")}
	var images []*oci.Manifest
	for _, architecture := range []string{"amd64", "arm64", "arm", "386", "ppc64le", "s390x"} {
		images = append(images, putImage(seeder, architecture, []oci.Descriptor{seeder.Blob([]byte(architecture))}))
		seeder.Put(rig.Artifact{Name: sbomOf(architecture, "3.0.11-1"), Type: rig.SBOM, Subject: images[len(images)-1]})
	}
	seeder.Put(rig.Artifact{Name: "signature", Type: rig.Signature, Subject: seeder.Index("v1", images...)})
	seeder.Commit()
	lines := map[string]string{affix: "affix inspect REF", "regctl": "regctl image inspect --platform linux/amd64 REF"}
	return each(lines, func(s *scope, program string) (trial, map[string][]string) {
		check := func(stdout []byte) string {
			if !bytes.Contains(stdout, []byte("amd64")) || program == affix && bytes.Count(stdout, []byte(" sbom ")) != len(images) {
				s.Fatal(fmt.Sprintf("%s shows:\n%s", program, stdout))
			}
			return ""
		}
		return trial{sites: []*site{p}, check: check}, map[string][]string{"REF": {p.host + "/app:v1"}}
	})
}
