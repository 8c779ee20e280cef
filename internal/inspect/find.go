package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/sbom"
	"github.com/affix-oci/affix/internal/store"
)

// Place is an image, or one platform of it.
type Place struct {
	// Reference is REPOSITORY:TAG, or REPOSITORY@DIGEST for an image without a tag.
	Reference string `json:"reference"`
	// Digest is what the reference names, which may be an index.
	Digest   digest.Digest `json:"digest"`
	Platform string        `json:"platform"`
}

func (p Place) String() string { return strings.TrimSpace(p.Reference + " " + p.Platform) }

func (p Place) compare(other Place) int {
	return cmp.Or(reference.CompareTags(p.Reference, other.Reference), cmp.Compare(p.Platform, other.Platform))
}

// Match is a package in an image.
type Match struct {
	Place
	sbom.Package
	// Uncertain says that the SBOM leaves open whether it is what was asked for.
	Uncertain bool `json:"uncertain"`
	// Ancestor says that the image has only a fork of it, which may have been patched.
	Ancestor bool `json:"ancestor,omitempty"`
	// SourcePackage is set if that is what matches.
	SourcePackage string        `json:"sourcePackage,omitempty"`
	SBOM          digest.Digest `json:"sbom"`
}

// Unknown is an image of which the packages are not known.
type Unknown struct {
	Place
	Reason string `json:"reason"`

	err error
}

// Findings is the result of a search.
type Findings struct {
	// Images counts the tags, and the images without one, whose manifests were read.
	Images      int       `json:"images"`
	Matches     []Match   `json:"matches"`
	WithoutSBOM []Unknown `json:"withoutSbom"`
	Unreadable  []Unknown `json:"unreadable"`
	// WithOlderSBOMs counts the images that have an SBOM which a newer one has kept from being read.
	WithOlderSBOMs int `json:"-"`
	// Similar has the names and versions of a few packages that almost match.
	Similar []string `json:"-"`
}

// Err returns an error that names what could not be read, or nil.
func (f *Findings) Err() error {
	var errs []error
	for _, u := range f.Unreadable {
		errs = append(errs, fmt.Errorf("%s: %w", u.Place, u.err))
	}
	return errors.Join(errs...)
}

// FindOptions say what is looked for, and where.
type FindOptions struct {
	Query sbom.Query
	// Choose, if set, picks among the tags. Images without a tag are then left out.
	Choose    func(tags []string) []string
	Platforms []ocispec.Platform
	// Counted may be nil.
	Counted func(progress.Count)
}

// Search looks for packages in the SBOMs of many stores. It is safe for concurrent use.
type Search struct {
	opts  FindOptions
	sboms sbomReader
	tally progress.Tally

	mu       sync.Mutex
	findings Findings
}

// NewSearch returns a search that has read nothing yet.
func NewSearch(opts FindOptions) *Search {
	s := &Search{
		opts: opts, tally: progress.Tally{Counted: opts.Counted},
		findings: Findings{Matches: []Match{}, WithoutSBOM: []Unknown{}, Unreadable: []Unknown{}},
	}
	s.sboms.keep = s.keep
	return s
}

const maxSimilar = 5

func (s *Search) keep(p sbom.Package) bool {
	if s.opts.Query.Wants(p) {
		return true
	}
	if s.opts.Query.Resembles(p) {
		s.mu.Lock()
		defer s.mu.Unlock()
		similar := slices.Concat(s.findings.Similar, []string{strings.TrimSpace(p.Name + " " + p.Version)})
		slices.Sort(similar)
		similar = slices.Compact(similar)
		s.findings.Similar = similar[:min(len(similar), maxSimilar)]
	}
	return false
}

// Findings returns what has been found, in the order of the references.
func (s *Search) Findings() *Findings {
	slices.SortStableFunc(s.findings.Matches, func(a, b Match) int { return a.compare(b.Place) })
	for _, list := range [][]Unknown{s.findings.WithoutSBOM, s.findings.Unreadable} {
		slices.SortStableFunc(list, func(a, b Unknown) int { return a.compare(b.Place) })
	}
	return &s.findings
}

// Searched is a store that can be searched.
type Searched interface {
	store.Source
	store.Inventoried
}

// repositorySearch is the part of a search that is in one repository.
type repositorySearch struct {
	*Search
	name string
	view *graph.View
	// reached holds the digests of the images so far, with their platforms and attachments.
	reached sync.Map
}

// In searches the images that names give, or else the whole repository. An image that fails is among the findings, and does not stop the others.
func (s *Search) In(ctx context.Context, repository string, from Searched, names []string) error {
	r := &repositorySearch{Search: s, name: repository, view: &graph.View{Store: from, KeepsConfigs: true}}
	if len(names) > 0 {
		r.searchAll(ctx, names, false)
		return ctx.Err()
	}
	tags, err := from.Tags(ctx, "")
	if err != nil {
		return err
	}
	r.view.Tags = graph.KnownTags(tags)
	tags = slices.DeleteFunc(tags, func(tag string) bool { return isNoImageTag(tag) || store.IsWorkTag(tag) })
	if s.opts.Choose != nil {
		tags = s.opts.Choose(tags)
	}
	r.searchAll(ctx, slices.DeleteFunc(slices.Clone(tags), attachment.IsDigestTag), true)
	// The referrers tag of an image that has been searched needs no look.
	r.searchAll(ctx, slices.DeleteFunc(tags, func(tag string) bool {
		_, subject := attachment.RoleByName(tag)
		return !attachment.IsDigestTag(tag) || r.hasReached(subject)
	}), true)
	if s.opts.Choose == nil {
		err = r.searchUntagged(ctx, from.Inventory())
	}
	return cmp.Or(err, ctx.Err())
}

func (r *repositorySearch) hasReached(d digest.Digest) bool {
	_, found := r.reached.Load(d)
	return found
}

// searchUntagged is for a layout. A bundle has the images that were asked for by digest so.
func (r *repositorySearch) searchUntagged(ctx context.Context, inventory store.Inventory) error {
	entries, err := inventory.Untagged(ctx)
	if err != nil {
		return err
	}
	// Indexes come first, since they reach their platforms.
	for _, takesIndexes := range []bool{true, false} {
		var digests []string
		for _, entry := range oci.Unique(entries) {
			if oci.IsIndexType(entry.MediaType) != takesIndexes || r.hasReached(entry.Digest) {
				continue
			}
			m, err := r.view.Manifest(ctx, string(entry.Digest))
			if err != nil || m.Subject == nil && attachment.BelongsInIndex(m) == nil && !isDetachedAttachment(m) {
				digests = append(digests, string(entry.Digest))
			}
		}
		r.searchAll(ctx, digests, false)
	}
	return nil
}

// isDetachedAttachment tells what a cosign tag has pointed to before it moved.
func isDetachedAttachment(m *oci.Manifest) bool {
	return len(m.Layers) > 0 && !slices.ContainsFunc(m.Layers, func(layer oci.Descriptor) bool {
		return !kind.IsWrapper(layer.MediaType) && len(kind.Of(layer.MediaType, nil, nil)) == 0
	})
}

func (r *repositorySearch) searchAll(ctx context.Context, names []string, areListed bool) {
	r.tally.Add(len(names), 0)
	parallel.Every(names, func(name string) {
		defer r.tally.Add(0, 1)
		place := Place{Reference: r.name + ":" + strings.TrimPrefix(name, r.name+":")} // a bundle has full names
		if _, byDigest := oci.AsDigest(name); byDigest {
			place.Reference = r.name + "@" + name
		}
		desc, err := r.view.Resolve(ctx, name)
		role, _ := attachment.RoleOf(name, desc)
		if err == nil && role == attachment.RoleListing {
			var tag store.Tag
			tag, err = store.Classify(ctx, r.view, name, desc)
			role = tag.Role
		}
		place.Digest = desc.Digest
		switch {
		case areListed && fault.NotFound.Matches(err):
			r.add(Findings{WithoutSBOM: []Unknown{{Place: place, Reason: "the tag is listed and has no manifest"}}})
		case err != nil:
			r.add(Findings{Unreadable: []Unknown{{place, err.Error(), err}}})
		case role == attachment.RoleUser:
			r.add(r.search(ctx, place, desc))
		}
	})
}

func (s *Search) add(more Findings) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := &s.findings
	f.Images, f.Matches = f.Images+more.Images, append(f.Matches, more.Matches...)
	f.WithOlderSBOMs += more.WithOlderSBOMs
	f.WithoutSBOM, f.Unreadable = append(f.WithoutSBOM, more.WithoutSBOM...), append(f.Unreadable, more.Unreadable...)
}
