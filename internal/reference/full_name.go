package reference

import (
	"regexp"
	"strings"

	"oras.land/oras-go/v2/registry"
)

// StartsWithRegistry reports whether the first part of a name is a host, by Docker's
// rule: it has a dot or a port, or is localhost.
func StartsWithRegistry(name string) bool {
	host, _, found := strings.Cut(name, "/")
	return found && (strings.ContainsAny(host, ".:") || host == "localhost")
}

// SplitFullName reads HOST/PATH[:TAG][@DIGEST], as the entries of a layout are
// named by bundles, Docker and containerd. It returns HOST/PATH in its canonical spelling, and the tag.
func SplitFullName(name string) (repository, tag string, ok bool) {
	name, _, _ = strings.Cut(name, "@")
	host, rest, _ := strings.Cut(name, "/")
	path, tag, _ := strings.Cut(rest, ":")
	if !IsRepository(path) || (registry.Reference{Registry: host}).ValidateRegistry() != nil {
		return "", "", false
	}
	return Reference{Registry: host, Repository: path}.Canonical().Path(), tag, true
}

var notInRepositoryName = regexp.MustCompile(`[^a-z0-9.]+`)

// AsPath turns HOST/PATH into the name of a repository, which cannot hold the colon before a port.
func AsPath(repository string) string {
	host, path, _ := strings.Cut(repository, "/")
	return AsComponent(host) + "/" + path
}

// AsComponent spells a text so that it can be one part of a repository's name.
func AsComponent(text string) string {
	return strings.Trim(notInRepositoryName.ReplaceAllString(strings.ToLower(text), "-"), "-")
}

// DockerHub is the name that container runtimes give Docker Hub.
const DockerHub = "docker.io"

// Canonical spells a repository on Docker Hub as container runtimes do.
func (r Reference) Canonical() Reference {
	if r.Registry == "index.docker.io" || r.Registry == "registry-1.docker.io" {
		r.Registry = DockerHub
	}
	if r.Registry == DockerHub && !strings.Contains(r.Repository, "/") {
		r.Repository = "library/" + r.Repository
	}
	return r
}

// CanonicalName is Canonical for HOST/PATH[:TAG][@DIGEST]. It returns any other text as it is.
func CanonicalName(name string) string {
	host, rest, found := strings.Cut(name, "/")
	if !found || !strings.HasSuffix(host, DockerHub) {
		return name
	}
	return Reference{Registry: host, Repository: rest}.Canonical().Path()
}

// Qualify puts defaultRegistry before a name that starts with no registry. On
// Docker Hub, a name of one part is in library/, as with docker pull.
func Qualify(name, defaultRegistry string) string {
	if defaultRegistry == "" || StartsWithRegistry(name) {
		return name
	}
	return CanonicalName(strings.TrimRight(defaultRegistry, "/") + "/" + name)
}

// SplitEntryName parts what a layout lists among its tags: TAG, or NAME:TAG as in a bundle. Either may end in @DIGEST.
func SplitEntryName(name string) (repository, tag string) {
	name, _, _ = strings.Cut(name, "@")
	if colon := strings.LastIndexByte(name, ':'); colon > strings.LastIndexByte(name, '/') {
		return name[:colon], name[colon+1:]
	}
	return "", name
}
