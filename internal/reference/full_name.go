package reference

import (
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
// named by bundles, Docker and containerd. It returns HOST/PATH and the tag.
func SplitFullName(name string) (repository, tag string, ok bool) {
	name, _, _ = strings.Cut(name, "@")
	host, rest, _ := strings.Cut(name, "/")
	path, tag, _ := strings.Cut(rest, ":")
	if !IsRepository(path) || (registry.Reference{Registry: host}).ValidateRegistry() != nil {
		return "", "", false
	}
	return host + "/" + path, tag, true
}

// SplitEntryName parts what a layout lists among its tags: TAG, or NAME:TAG as in a bundle. Either may end in @DIGEST.
func SplitEntryName(name string) (repository, tag string) {
	name, _, _ = strings.Cut(name, "@")
	if colon := strings.LastIndexByte(name, ':'); colon > strings.LastIndexByte(name, '/') {
		return name[:colon], name[colon+1:]
	}
	return "", name
}
