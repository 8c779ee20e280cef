package bundle

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Restore is the way from a bundle to its destinations. Give Pairs to mirror.Sync, with the Restore as their source side.
type Restore struct {
	Pairs []mirror.Pair

	bundle  *layout.Layout
	routing Routing
	to      mirror.Side
	// images holds those of each pair.
	images [][]layout.Image
	// prefixes are where the base of a delta has put its repositories.
	prefixes []Destination
	lenders  parallel.Once[string, store.Store]
}

// Open implements mirror.Side.
func (s *Restore) Open(_ context.Context, ref reference.Reference, _ store.Access) (store.Store, error) {
	if ref.Layout != "" {
		return s.bundle, nil
	}
	repository := s.bundle.Repository(ref.Path())
	if s.bundle.Base() == nil {
		return repository, nil
	}
	return &delta{Layout: repository, name: ref.Path(), restore: s}, nil
}

// Repositories implements mirror.Side. No pair of a bundle has a wildcard, so there is nothing to list.
func (s *Restore) Repositories(context.Context, reference.Reference) ([]string, error) {
	return nil, nil
}

// Close closes the bundle.
func (s *Restore) Close() { _ = s.bundle.Close() }

// Mapping says where an image of the bundle is after a restore.
type Mapping struct {
	Source string `json:"source"`
	// SourceDigest differs from Digest if the backup has picked platforms.
	SourceDigest digest.Digest `json:"sourceDigest"`
	Target       string        `json:"target"`
	Digest       digest.Digest `json:"digest"`
	Status       mirror.Status `json:"status"`
}

// Mappings returns a mapping for each image, with the status that it has in the report.
func (s *Restore) Mappings(report *mirror.Report) []Mapping {
	statuses := map[[2]string]mirror.Status{}
	for _, result := range slices.Concat(report.Tags, report.Untagged, report.Repositories) {
		statuses[[2]string{result.Source, result.In(result.Target)}] = result.Status
	}
	mappings := []Mapping{}
	if s.images == nil { // a plain backup
		for _, r := range slices.Concat(report.Tags, report.Untagged) {
			mappings = append(mappings, Mapping{r.In(r.Source), r.Digest, r.In(r.Target), r.Digest, r.Status})
		}
		return mappings
	}
	for i, pair := range s.Pairs {
		from, to := pair.Source.Path(), pair.Target.Path()
		for _, image := range s.images[i] {
			source, target := Name{Tag: image.Tag}, Name{Tag: image.Tag}
			if image.Tag == "" {
				source.Digest, target.Digest = image.Source, image.Digest
			}
			status := cmp.Or(statuses[[2]string{from, target.In(to)}], statuses[[2]string{from, to}])
			if status == "" {
				status = s.statusWithOthers(image, pair, report)
			}
			mappings = append(mappings, Mapping{source.In(from), image.Source, target.In(to), image.Digest, status})
		}
	}
	return mappings
}

// statusWithOthers is for an image without a tag that the report does not name. Either it
// was there, or it belongs to a tag: the same manifest, or an index that lists it.
func (s *Restore) statusWithOthers(image layout.Image, pair mirror.Pair, report *mirror.Report) mirror.Status {
	for _, result := range report.Tags {
		if result.Source == pair.Source.Path() && result.Target == pair.Target.Path() && s.bundle.Leads(result.Digest, image.Digest) {
			return result.Status
		}
	}
	return mirror.Unchanged
}
