package inspect

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/sbom"
)

// search reads the SBOMs of one image. That of an index stands in for the platforms that have none.
func (r *repositorySearch) search(ctx context.Context, place Place, desc oci.Descriptor) Findings {
	img, err := loadImage(ctx, r.view, graph.Root{Descriptor: desc}, graph.Walk{Trust: r.needsNoReading})
	if err != nil {
		return Findings{Unreadable: []Unknown{{place, err.Error(), err}}}
	}
	r.noteReached(img.root)
	if !r.keepPlatforms(ctx, img) {
		return Findings{}
	}
	found, subjects := Findings{Images: 1}, img.subjects()
	lists := parallel.Try(subjects, func(p *platform) (packageList, error) { return r.sboms.newest(ctx, img, p.Node) })
	hasSBOM := map[*graph.Node]bool{}
	for i, list := range lists {
		if list.Err != nil || list.Value.lack == "" {
			hasSBOM[subjects[i].Node] = true
		}
		if list.Value.hasOlder {
			found.WithOlderSBOMs = 1
		}
	}
	if len(hasSBOM) == 0 {
		found.WithoutSBOM = []Unknown{{Place: place, Reason: lists[len(lists)-1].Value.lack}}
	}
	for i, list := range lists {
		if !img.isIndex() && slices.ContainsFunc(list.Value.parts, func(part listed) bool { return len(part.packages)+len(part.ancestors) > 0 }) {
			img.learnPlatform(ctx)
		}
		place.Platform = subjects[i].name()
		isCovered := hasSBOM[subjects[i].Node] || slices.ContainsFunc(subjects[i].above, func(n *graph.Node) bool { return hasSBOM[n] })
		switch {
		case list.Err != nil:
			found.Unreadable = append(found.Unreadable, Unknown{place, list.Err.Error(), list.Err})
		case !isCovered && len(hasSBOM) > 0 && i >= len(img.indexes):
			found.WithoutSBOM = append(found.WithoutSBOM, Unknown{Place: place, Reason: list.Value.lack})
		}
		found.Matches = append(found.Matches, r.matchesIn(place, list.Value)...)
	}
	return found
}

// matchesIn gives each package once, with the newest SBOM that lists it.
func (r *repositorySearch) matchesIn(place Place, list packageList) (matches []Match) {
	seen := map[[4]string]bool{}
	add := func(packages []sbom.Package, from digest.Digest, areAncestors bool) {
		for _, p := range packages {
			if key := [4]string{p.Name, p.Version, p.PURL, p.Group}; !seen[key] {
				match := r.opts.Query.Match(p)
				isUncertain := areAncestors || match.Verdict == sbom.Uncertain
				seen[key], matches = true, append(matches, Match{place, p, isUncertain, areAncestors, match.Source, from})
			}
		}
	}
	for _, part := range list.parts {
		add(part.packages, part.sbom, false)
	}
	// Ancestors come last, so that none hides the same package where it is installed.
	for _, part := range list.parts {
		add(part.ancestors, part.sbom, true)
	}
	return matches
}

// needsNoReading spares the manifests of images, and of the attachments that are plainly no SBOMs. Registries meter those reads.
func (r *repositorySearch) needsNoReading(ctx context.Context, e graph.Edge) (bool, error) {
	if e.Relation != graph.IsAttached {
		if !attachment.IsPlatform(e.Descriptor) {
			return false, nil
		}
		return graph.OnlyIndexes(ctx, e)
	}
	artifactType := e.Link.Type(nil)
	isBelievable := e.Link.Tie() == attachment.ByTag || e.Link.Tie() == attachment.BySubject && isTelling(e.Descriptor)
	kinds := kind.Of(artifactType, nil, nil)
	return isBelievable && len(kinds) > 0 && kinds[0] != kind.SBOM, nil
}

func (r *repositorySearch) noteReached(n *graph.Node) {
	if _, known := r.reached.Swap(n.Digest, true); known {
		return
	}
	for _, below := range childrenAndAttachments(n) {
		r.noteReached(below)
	}
}

// keepPlatforms drops the platforms that are not wanted, and reports whether anything is left. Content without a platform stays.
func (r *repositorySearch) keepPlatforms(ctx context.Context, img *image) bool {
	if len(r.opts.Platforms) == 0 || len(img.platforms) == 0 {
		return true
	}
	if !img.isIndex() {
		img.learnPlatform(ctx)
	}
	img.platforms = slices.DeleteFunc(img.platforms, func(p *platform) bool {
		fits := func(want ocispec.Platform) bool {
			return len(oci.ForPlatform([]oci.Descriptor{{Platform: p.stated}}, want)) > 0
		}
		return p.stated != nil && !slices.ContainsFunc(r.opts.Platforms, fits)
	})
	return len(img.platforms) > 0
}

// learnPlatform reads the platform of a single image. Its packages are worth knowing without it.
func (img *image) learnPlatform(ctx context.Context) {
	p := img.platforms[0]
	if p.stated != nil || p.config != nil {
		return
	}
	m, err := img.view.Manifest(ctx, string(p.Digest))
	if err == nil {
		p.Manifest = m
		err = img.readConfig(ctx, p)
	}
	if err != nil && ctx.Err() == nil {
		notice.Warnf(ctx, "the platform of %s is not known: %v", p.Digest, err)
	}
}
