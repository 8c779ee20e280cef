package bundle

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/mirror"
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
	results := map[[2]string][]mirror.Result{}
	for _, r := range slices.Concat(report.Tags, report.Untagged, report.Repositories) {
		key := [2]string{r.Source, r.Target}
		results[key] = append(results[key], r)
	}
	for i, pair := range s.Pairs {
		from, to := pair.Source.Path(), pair.Target.Path()
		for _, image := range s.images[i] {
			result := s.resultFor(image, results[[2]string{from, to}])
			source, target, d := mirror.Name{Tag: image.Tag}, mirror.Name{Tag: image.Tag}, cmp.Or(result.Digest, image.Digest)
			if image.Tag == "" {
				source.Digest, target.Digest, d = image.Source, image.Digest, image.Digest
			}
			mappings = append(mappings, Mapping{source.In(from), image.Source, target.In(to), d, result.Status})
		}
	}
	return mappings
}

// resultFor finds an image among the results of its repository.
func (s *Restore) resultFor(image layout.Image, results []mirror.Result) mirror.Result {
	for _, matches := range []func(mirror.Result) bool{
		func(r mirror.Result) bool { return r.Tag == image.Tag && (r.Tag != "" || r.Digest == image.Digest) },
		// An image without a tag has no result of its own if another image leads to it.
		func(r mirror.Result) bool { return image.Tag == "" && s.bundle.Leads(r.Digest, image.Digest) },
		// The repository has failed as a whole.
		func(r mirror.Result) bool { return r.Tag == "" && r.Digest == "" },
	} {
		if i := slices.IndexFunc(results, matches); i >= 0 {
			return results[i]
		}
	}
	return mirror.Result{Status: mirror.Unchanged}
}
