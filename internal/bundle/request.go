// Package bundle saves images of many repositories in one layout, and restores them.
// docs/air-gap.md describes the format.
package bundle

import (
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/reference"
)

// Request is what a backup takes from one repository.
type Request struct {
	Source reference.Reference
	// AllTags is set if the repository was named without a tag or digest.
	AllTags bool
	Names   []mirror.Name
	// InCatalog is as in mirror.Pair.
	InCatalog bool
}

// Requests sorts references by their repository, and drops repeats.
func Requests(refs []reference.Reference) ([]*Request, error) {
	var requests []*Request
	byPath := map[string]*Request{}
	for _, ref := range refs {
		ref = ref.Canonical()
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

func namesIn(ref reference.Reference) (names []mirror.Name, _ error) {
	switch {
	case ref.Digest == "":
		for _, tag := range ref.Tags {
			names = append(names, mirror.Name{Tag: tag})
		}
		return names, nil
	case ref.IgnoredTag == "":
		return []mirror.Name{{Digest: ref.Digest}}, nil
	case strings.Contains(ref.IgnoredTag, ","):
		return nil, fault.Usage.Errorf("%s has a digest and several tags; write one reference for each tag", ref)
	}
	return []mirror.Name{{Tag: ref.IgnoredTag, Digest: ref.Digest}}, ref.CheckTags([]string{ref.IgnoredTag})
}
