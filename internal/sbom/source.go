package sbom

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/package-url/packageurl-go"
)

// Advisories name the source package, such as openssl, where an SBOM lists what was built from it, such as libssl3.
// No format has a field for it, so each tool has a place of its own.

// noteSource takes a property of CycloneDX, a field of Syft's metadata, or the source information of SPDX.
func (e *entry) noteSource(key, value string) {
	switch strings.TrimPrefix(strings.ToLower(key), "syft:metadata:") {
	case "sourceinfo", "packagesourceinfo":
		built, isBuilt := strings.CutPrefix(value, "built package from: ")
		if value, _, _ = strings.Cut(built, " "); !isBuilt {
			return
		}
	case "aquasecurity:trivy:srcname", "source", "originpackage", "sourcerpm":
	default:
		return
	}
	if !strings.Contains(value, "/") { // in other ecosystems, the source is a URL
		e.source = cmp.Or(e.source, value)
	}
}

var sourceRPM = regexp.MustCompile(`^(.+)-[^-]+-[^-]+\.(?:no)?src\.rpm$`)

// sourcePackage returns the version only where it may differ from that of the package.
func (p Package) sourcePackage(url packageurl.PackageURL) (name, version string) {
	qualifiers := url.Qualifiers.Map()
	source := cmp.Or(qualifiers["upstream"], qualifiers["origin"], p.source)
	if match := sourceRPM.FindStringSubmatch(source); match != nil {
		return match[1], "" // the name of the file lacks the epoch
	}
	name, version, _ = strings.Cut(source, "@")
	return name, version
}
