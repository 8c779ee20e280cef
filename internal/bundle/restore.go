package bundle

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Restore is the way from a bundle to its destinations. Give Pairs to mirror.Sync.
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

// source returns one repository of the bundle.
func (s *Restore) source(name string) store.Store {
	repository := s.bundle.Repository(name)
	if s.bundle.Base() == nil {
		return repository
	}
	return &delta{Layout: repository, name: name, restore: s}
}

// TagsToRestore returns the tags of a plain backup as oras lists them: those of attachments and listings too, unless they are excluded.
func TagsToRestore(ctx context.Context, pair mirror.Pair) (names []string, _ error) {
	for _, name := range pair.Names {
		names = append(names, name.Tag)
	}
	if pair.OnlyNames {
		return names, nil
	}
	tags, err := pair.From.Tags(ctx, "")
	return slices.DeleteFunc(tags, func(name string) bool {
		if !attachment.IsDigestTag(name) {
			return false
		}
		tag, _ := store.ReadTag(ctx, pair.From, name) // the restore says why it cannot be read
		return tag.Role == attachment.RoleOwn || pair.ExcludeReferrers && tag.Role != attachment.RoleUser
	}), err
}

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
	mappings := []Mapping{}
	if s.images == nil { // a plain backup
		for _, r := range slices.Concat(report.Tags, report.Untagged) {
			mappings = append(mappings, Mapping{r.In(r.Source), r.SourceDigest, r.In(r.Target), r.Digest, r.Status})
		}
		return mappings
	}
	type place struct {
		from, to string
		name     mirror.Name
	}
	results := map[place]mirror.Result{}
	for _, r := range slices.Concat(report.Images(), report.Repositories) {
		results[place{r.Source, r.Target, nameOf(r.Tag, r.SourceDigest)}] = r
		if r.Tag == oci.PinnedTag(r.SourceDigest) {
			results[place{r.Source, r.Target, mirror.Name{Digest: r.SourceDigest}}] = r
		}
	}
	for i, pair := range s.Pairs {
		from, to := pair.Source.Path(), pair.Target.Path()
		for _, image := range s.images[i] {
			result, found := results[place{from, to, nameOf(image.Tag, image.Digest)}]
			if !found {
				result, found = results[place{from: from, to: to}] // the repository has failed as a whole
			}
			if found { // else the run was interrupted first
				source, target := nameOf(image.Tag, image.Source), nameOf(image.Tag, image.Digest)
				mappings = append(mappings, Mapping{source.In(from), image.Source, target.In(to), cmp.Or(result.Digest, image.Digest), result.Status})
			}
		}
	}
	return mappings
}

// nameOf returns the tag or, without one, the digest.
func nameOf(tag string, d digest.Digest) mirror.Name {
	if tag != "" {
		return mirror.Name{Tag: tag}
	}
	return mirror.Name{Digest: d}
}
