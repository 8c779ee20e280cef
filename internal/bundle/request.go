// Package bundle saves images of many repositories in one layout, and restores them.
// docs/air-gap.md describes the format.
package bundle

import (
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
)

// Name is a tag, a digest, or both. With both, the digest is saved under the tag.
type Name struct {
	Tag    string
	Digest digest.Digest
}

// In returns the reference to the name in a repository.
func (n Name) In(repository string) string {
	if n.Tag != "" {
		repository += ":" + n.Tag
	}
	if n.Digest != "" {
		repository += "@" + string(n.Digest)
	}
	return repository
}

// Request is what a backup takes from one repository.
type Request struct {
	Source reference.Reference
	// AllTags is set if the repository was named without a tag or digest.
	AllTags bool
	Names   []Name
}

// Requests sorts references by their repository, and drops repeats.
func Requests(refs []reference.Reference) ([]*Request, error) {
	var requests []*Request
	byPath := map[string]*Request{}
	for _, ref := range refs {
		ref = canonical(ref)
		names, err := namesIn(ref)
		if err != nil {
			return nil, err
		}
		key := ref.Path() + " " + ref.Within
		if byPath[key] == nil {
			byPath[key] = &Request{Source: ref}
			requests = append(requests, byPath[key])
		}
		request := byPath[key]
		request.AllTags = request.AllTags || len(names) == 0
		for _, name := range names {
			if !slices.Contains(request.Names, name) {
				request.Names = append(request.Names, name)
			}
		}
	}
	return requests, nil
}

func namesIn(ref reference.Reference) (names []Name, _ error) {
	switch {
	case ref.Digest == "":
		for _, tag := range ref.Tags {
			names = append(names, Name{Tag: tag})
		}
		return names, nil
	case ref.IgnoredTag == "":
		return []Name{{Digest: ref.Digest}}, nil
	case strings.Contains(ref.IgnoredTag, ","):
		return nil, fault.Usage.Errorf("%s has a digest and several tags; write one reference for each tag", ref)
	}
	return []Name{{ref.IgnoredTag, ref.Digest}}, ref.CheckTags([]string{ref.IgnoredTag})
}
