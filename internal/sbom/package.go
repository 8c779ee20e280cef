package sbom

import (
	"cmp"
	"slices"
	"strings"

	"github.com/package-url/packageurl-go"
)

// Package is one entry of an SBOM. Its fields are other people's text.
type Package struct {
	Name string `json:"name"`
	// Version is empty if the SBOM does not know it.
	Version string `json:"version"`
	PURL    string `json:"purl"`
	// Group is set only if neither the name nor the package URL has it.
	Group string `json:"group,omitempty"`

	// source is the package that it was built from, if the SBOM gives that outside the package URL.
	source string
}

func (p Package) compare(other Package) int {
	return cmp.Or(cmp.Compare(p.Name, other.Name), cmp.Compare(p.Version, other.Version), cmp.Compare(p.PURL, other.PURL), cmp.Compare(p.Group, other.Group))
}

// url returns the package URL, or a zero one if there is none that can be read.
func (p Package) url() packageurl.PackageURL {
	if p.PURL == "" {
		return packageurl.PackageURL{}
	}
	url, err := packageurl.FromString(p.PURL)
	if err != nil {
		return packageurl.PackageURL{}
	}
	return url
}

// fullVersion has the epoch, which some tools put only into the package URL.
func (p Package) fullVersion(url packageurl.PackageURL) string {
	if given := url.Qualifiers.Map()["epoch"]; given != "" && p.Version != "" && !epoch.MatchString(p.Version) {
		return given + ":" + p.Version
	}
	return p.Version
}

// OtherVersion returns the version in the package URL if that contradicts Version, and else "".
func (p Package) OtherVersion() string { return p.otherVersion(p.url()) }

func (p Package) otherVersion(url packageurl.PackageURL) string {
	other := knownVersion(url.Version)
	if other == "" || other == p.Version {
		return ""
	}
	own := p.fullVersion(url)
	if !epoch.MatchString(other) { // many tools leave it out there
		other = epoch.FindString(own) + other
	}
	if strings.EqualFold(plain(other), plain(own)) {
		return ""
	}
	return other
}

// plain leaves out what only some tools write before a version.
func plain(version string) string { return withoutPrefix(strings.TrimPrefix(version, "0:")) }

// distributions name their packages without regard to the namespace, which tools write in different ways.
var distributions = []string{"deb", "rpm", "apk", "alpm"}

// Identity is equal for two versions of one package. It is empty without a package URL.
func (p Package) Identity() string {
	url := p.url()
	if slices.Contains(distributions, url.Type) {
		url.Namespace = ""
	}
	if url.Type == "" {
		return ""
	}
	// A subpath that is also in the name is a package of its own, such as a Go module inside another.
	if url.Subpath != "" && strings.HasSuffix(p.Name, "/"+url.Subpath) {
		url.Name += "/" + url.Subpath
	}
	return strings.ToLower(url.Type + "/" + url.Namespace + "/" + url.Name)
}

// entry is a package or a component, as a format gives it.
type entry struct {
	id, group, name, version, purl, source string
	// class is the type of a component or an element. purpose is that type, or the primary purpose of a package.
	class, purpose string
	// isSubject marks the component that a CycloneDX document is about.
	isSubject bool
}

var withoutSeparators = strings.NewReplacer("-", "", "_", "")

// offerPURL takes the first package URL that names an ecosystem, or else the first.
func (e *entry) offerPURL(purl string) {
	const generic = "pkg:generic/"
	if strings.HasPrefix(purl, "pkg:") && (e.purl == "" || strings.HasPrefix(e.purl, generic) && !strings.HasPrefix(purl, generic)) {
		e.purl = purl
	}
}

func (e entry) hasPurpose(purposes ...string) bool {
	return slices.Contains(purposes, strings.ToLower(withoutSeparators.Replace(e.purpose)))
}

func (e entry) isImage() bool {
	return strings.HasPrefix(e.purl, "pkg:oci/") || strings.HasPrefix(e.purl, "pkg:docker/") || e.purl == "" && e.hasPurpose("container")
}

// isNoPackage is true of what only some formats list among the packages: files, the distribution, and the directory that syft has scanned.
func (e entry) isNoPackage() bool {
	if e.purl != "" {
		return false
	}
	isFile := e.hasPurpose("file") && knownVersion(e.version) == ""
	return e.name == "" || isFile || e.hasPurpose("operatingsystem") || strings.HasPrefix(e.id, "SPDXRef-DocumentRoot-")
}

func (e entry) toPackage() Package {
	p := Package{Name: e.name, Version: knownVersion(e.version), PURL: e.purl, source: e.source}
	if strings.HasPrefix(e.group, "@") && !strings.HasPrefix(e.name, "@") { // the scope of an npm package is part of its name
		p.Name = e.group + "/" + e.name
	} else if e.group != "" && !strings.HasPrefix(e.group, "@") && p.url().Namespace == "" {
		p.Group = e.group
	}
	if p.Name == "" || p.Version == "" {
		url := p.url()
		p.Name, p.Version = cmp.Or(p.Name, url.Name, p.PURL), cmp.Or(p.Version, knownVersion(url.Version))
	}
	return p
}

func knownVersion(version string) string {
	version = strings.TrimSpace(version)
	if slices.Contains([]string{"NOASSERTION", "NONE", "UNKNOWN"}, strings.ToUpper(version)) {
		return ""
	}
	return version
}
