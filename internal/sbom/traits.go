package sbom

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/package-url/packageurl-go"
)

// traits tell apart packages of one name and version. Each is "" where the SBOM does not state it.
type traits [traitCount]string

const (
	// These make it another package.
	traitEcosystem = iota
	traitGroup
	traitSpelling
	traitSubpath
	// These make it another build of the same package.
	traitURLVersion
	traitDistribution
	traitRelease
	traitCodename
	traitArchitecture
	traitCount

	firstBuildTrait = traitURLVersion
)

// synonyms are the names of distributions and architectures that tools write in several ways.
var synonyms = map[string]string{
	"rhel": "redhat", "amzn": "amazon", "amazonlinux": "amazon", "ol": "oracle", "oraclelinux": "oracle", "alma": "almalinux", "rockylinux": "rocky",
	"sles": "suse", "opensuse-leap": "opensuse", "opensuse.leap": "opensuse", "opensuse-tumbleweed": "opensuse", "cbl-mariner": "mariner", "archlinux": "arch",
	"x86_64": "amd64", "aarch64": "arm64", "noarch": "all",
}

func usualName(name string) string {
	name = strings.ToLower(name)
	return cmp.Or(synonyms[name], name)
}

// caseSensitive are the ecosystems in which JSONStream and jsonstream are two packages.
var caseSensitive = []string{"npm", "golang", "maven"}

func (p Package) traits() (t traits) {
	url := p.url()
	t[traitEcosystem], t[traitGroup], t[traitSubpath] = url.Type, strings.ToLower(p.Group), url.Subpath
	t[traitArchitecture] = usualName(url.Qualifiers.Map()["arch"])
	if slices.Contains(distributions, url.Type) {
		t[traitDistribution], t[traitRelease], t[traitCodename] = distributionOf(url)
	} else if url.Namespace != "" && url.Type != "golang" { // tools split the path of a module in different places
		t[traitGroup] = strings.ToLower(url.Namespace)
	}
	// The case is taken from the name, since tools lower it in the package URL.
	fullName := path.Join(url.Namespace, url.Name)
	if url.Type == "maven" {
		fullName = url.Name
	}
	if slices.Contains(caseSensitive, url.Type) && strings.EqualFold(p.Name, fullName) {
		t[traitSpelling] = p.Name
	}
	if knownVersion(url.Version) != "" {
		t[traitURLVersion] = strings.ToLower(plain(cmp.Or(p.otherVersion(url), p.fullVersion(url))))
	}
	return t
}

var numberedRelease = regexp.MustCompile(`^(\D*?)-?(\d+)(\.\d+)?`)

// distributionOf reads qualifiers such as debian-12.4, 3.18.4 and bookworm. It leaves out the point release,
// which only some tools write, and which changes without a change to the package.
func distributionOf(url packageurl.PackageURL) (name, release, codename string) {
	distro := strings.ToLower(url.Qualifiers.Map()["distro"])
	match := numberedRelease.FindStringSubmatch(distro)
	if match == nil {
		return usualName(url.Namespace), "", strings.TrimPrefix(strings.TrimPrefix(distro, url.Namespace), "-")
	}
	name, release = usualName(cmp.Or(url.Namespace, match[1])), match[2]
	if name == "ubuntu" || url.Type == "apk" { // their releases have two numbers
		release += match[3]
	}
	return name, release, ""
}
