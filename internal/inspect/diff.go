package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/containerd/platforms"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Side is one of the two images of a diff.
type Side struct {
	Store store.Source
	// Reference is a tag or a digest. Name is how the user has written it.
	Reference, Name string
}

// Changes lists what has come, gone and changed.
type Changes[T, C any] struct {
	Added   []T `json:"added"`
	Removed []T `json:"removed"`
	Changed []C `json:"changed"`
}

func newChanges[T, C any]() Changes[T, C] { return Changes[T, C]{[]T{}, []T{}, []C{}} }

// Count returns the number of entries in all three lists.
func (c Changes[T, C]) Count() int { return len(c.Added) + len(c.Removed) + len(c.Changed) }

// Difference is how a later image differs from an earlier one.
type Difference struct {
	From, To    oci.Descriptor                     `json:"-"`
	Platforms   Changes[string, string]            `json:"platforms"`
	Layers      Layers                             `json:"layers"`
	Config      Changes[Entry, Entry]              `json:"config"`
	Files       Changes[Entry, Entry]              `json:"files"`
	Attachments Changes[KindChange, KindChange]    `json:"attachments"`
	Packages    Changes[PackageEntry, PackageMove] `json:"packages"`
	// PackagesCompared says that both sides have an SBOM for at least one platform.
	PackagesCompared bool `json:"packagesCompared"`
	// WithoutSBOM holds the sides, and their platforms, whose packages are not compared.
	WithoutSBOM []Unknown `json:"withoutSbom"`
	// Pairs counts the platforms that the two sides have in common.
	Pairs int `json:"-"`

	// isLopsided says that only one side of a pair has its manifest, or a list of packages.
	isLopsided bool
}

// Layers compares the layers of all platforms. Each counts once.
type Layers struct {
	Shared      int   `json:"shared"`
	New         int   `json:"new"`
	Removed     int   `json:"removed"`
	SharedBytes int64 `json:"sharedBytes"`
	// BytesToPull is the size of the new layers.
	BytesToPull int64 `json:"bytesToPull"`
}

// KindChange is a kind of attachment that has come or gone. Platform is empty for the index, and for a single image.
type KindChange struct {
	Kind     string `json:"kind"`
	Platform string `json:"platform,omitempty"`
}

// Differs is true for another digest, and also if only the attachments or their packages differ.
func (d *Difference) Differs() bool {
	return d.From.Digest != d.To.Digest || d.Attachments.Count()+d.Packages.Count() > 0 || d.isLopsided
}

// Err returns an error that names each SBOM that could not be read, or nil.
func (d *Difference) Err() error {
	var errs []error
	for _, u := range d.WithoutSBOM {
		if u.err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", u.Place, u.err))
		}
	}
	return errors.Join(errs...)
}

// compared is one side, read.
type compared struct {
	*image
	name     string
	desc     oci.Descriptor
	attached []Attached
}

// pair is a platform that both sides have.
type pair [2]*platform

// Diff compares two images, or one platform of each.
func Diff(ctx context.Context, from, to Side, only *ocispec.Platform) (*Difference, error) {
	sides, err := parallel.Map(ctx, []Side{from, to}, func(ctx context.Context, side Side) (*compared, error) {
		c, err := readSide(ctx, side, only)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", side.Name, err)
		}
		return c, nil
	})
	if err != nil {
		return nil, err
	}
	a, b := sides[0], sides[1]
	d := &Difference{
		From: a.desc, To: b.desc, Platforms: newChanges[string, string](), Config: newChanges[Entry, Entry](), Files: newChanges[Entry, Entry](),
		Attachments: newChanges[KindChange, KindChange](), Packages: newChanges[PackageEntry, PackageMove](), WithoutSBOM: []Unknown{},
	}
	pairs := d.pairPlatforms(a, b)
	d.compareLayers(a, b)
	d.compareContent(a, b, pairs)
	d.compareKinds(a, b, pairs)
	d.comparePackages(ctx, a, b, pairs)
	return d, ctx.Err()
}

// readSide reads the whole index even for one platform, since the SBOM may be attached to the index.
func readSide(ctx context.Context, side Side, only *ocispec.Platform) (*compared, error) {
	root, err := graph.ResolveRoot(ctx, side.Store, side.Reference, graph.Pick{Read: true})
	if err != nil {
		return nil, err
	}
	c := &compared{name: side.Name, desc: root.Manifest.Entry()}
	if c.image, err = loadImage(ctx, graph.NewView(side.Store), root, graph.Walk{MaxDepth: 2}); err != nil {
		return nil, err
	}
	if err := parallel.Each(ctx, c.platforms, c.readConfig); err != nil {
		return nil, err
	}
	if only != nil {
		if err := c.narrowTo(*only); err != nil {
			return nil, err
		}
	}
	for _, p := range c.platforms {
		if p.Manifest == nil {
			notice.Warnf(ctx, "%s lacks its platform %s, so the layers, config and files of that are not compared", side.Name, p.label())
		}
	}
	c.attached, err = c.attachments(ctx)
	return c, err
}

func (c *compared) narrowTo(want ocispec.Platform) error {
	var stated []oci.Descriptor
	for _, p := range c.platforms {
		if p.stated != nil {
			stated = append(stated, oci.Descriptor{Digest: p.Digest, Platform: p.stated})
		}
	}
	best := oci.ForPlatform(stated, want)
	if len(best) == 0 {
		return fault.NotFound.Errorf("it has no platform %s", oci.FormatPlatform(&want))
	}
	p := c.platforms[slices.IndexFunc(c.platforms, func(p *platform) bool { return p.stated == best[0].Platform })]
	c.platforms, c.desc = []*platform{p}, p.Descriptor
	return p.Err
}

// pairPlatforms pairs them by name. If each side has only one, those two are what the user means.
func (d *Difference) pairPlatforms(a, b *compared) (pairs []pair) {
	rest := slices.Clone(a.platforms)
	for _, p := range b.platforms {
		i := slices.IndexFunc(rest, func(other *platform) bool {
			return other.Digest == p.Digest && (other.key() == p.key() || other.stated == nil || p.stated == nil) // a delta may lack the config
		})
		if i < 0 {
			i = slices.IndexFunc(rest, func(other *platform) bool { return other.key() == p.key() })
		}
		if i < 0 {
			d.Platforms.Added = append(d.Platforms.Added, p.label())
			continue
		}
		oneIsAbsent := (rest[i].Manifest == nil) != (p.Manifest == nil)
		d.isLopsided = d.isLopsided || oneIsAbsent
		if oneIsAbsent || rest[i].Digest != p.Digest && (p.name() != "" || b.isIndex()) {
			d.Platforms.Changed = append(d.Platforms.Changed, p.label())
		}
		pairs, rest = append(pairs, pair{rest[i], p}), slices.Delete(rest, i, i+1)
	}
	for _, p := range rest {
		d.Platforms.Removed = append(d.Platforms.Removed, p.label())
	}
	if len(a.platforms) == 1 && len(b.platforms) == 1 {
		pairs = []pair{{a.platforms[0], b.platforms[0]}}
	}
	d.Pairs = len(pairs)
	return pairs
}

// key is the same for linux/arm64 and linux/arm64/v8, and for two builds of one version of Windows.
func (p *platform) key() string {
	if p.stated == nil {
		return ""
	}
	normal := platforms.Normalize(*p.stated)
	version := strings.Split(p.stated.OSVersion, ".")
	return platforms.Format(normal) + " " + strings.Join(version[:min(3, len(version))], ".")
}

func (p *platform) label() string { return cmp.Or(p.name(), oci.Short(p.Digest)) }

func (d *Difference) compareLayers(a, b *compared) {
	sizesOf := func(c *compared) map[digest.Digest]int64 {
		sizes := map[digest.Digest]int64{}
		for _, p := range c.platforms {
			for _, layer := range p.Layers() {
				sizes[layer.Digest] = max(0, layer.Size)
			}
		}
		return sizes
	}
	before := sizesOf(a)
	for layer, size := range sizesOf(b) {
		if _, isShared := before[layer]; isShared {
			d.Layers.Shared, d.Layers.SharedBytes = d.Layers.Shared+1, d.Layers.SharedBytes+size
		} else {
			d.Layers.New, d.Layers.BytesToPull = d.Layers.New+1, d.Layers.BytesToPull+size
		}
	}
	d.Layers.Removed = len(before) - d.Layers.Shared
}

// compareKinds compares what is attached to the two images themselves, and to each platform that they have in common.
func (d *Difference) compareKinds(a, b *compared, pairs []pair) {
	compare := func(platform string, before, after []string) {
		for _, name := range after {
			if !slices.Contains(before, name) {
				d.Attachments.Added = append(d.Attachments.Added, KindChange{name, platform})
			}
		}
		for _, name := range before {
			if !slices.Contains(after, name) {
				d.Attachments.Removed = append(d.Attachments.Removed, KindChange{name, platform})
			}
		}
	}
	if a.isIndex() && b.isIndex() || len(pairs) == 0 {
		compare("", a.kindsOn(a.containers()...), b.kindsOn(b.containers()...))
	}
	for _, p := range pairs {
		if a.isIndex() && b.isIndex() {
			compare(p[1].label(), a.kindsOn(p[0].Node), b.kindsOn(p[1].Node))
		} else {
			compare("", a.kindsOn(append(a.containers(), p[0].Node)...), b.kindsOn(append(b.containers(), p[1].Node)...))
		}
	}
}

// containers returns the root and the indexes below it.
func (c *compared) containers() []*graph.Node {
	nodes := []*graph.Node{c.root}
	for _, index := range c.indexes {
		nodes = append(nodes, index.Node)
	}
	return nodes
}

// kindsOn gives the artifact type for an attachment that has no kind. The signature of an SBOM is "signature on sbom".
func (c *compared) kindsOn(subjects ...*graph.Node) (kinds []string) {
	for _, a := range c.attached {
		if !slices.ContainsFunc(subjects, func(n *graph.Node) bool { return n.Digest == a.Subject }) {
			continue
		}
		if a.Kind == OtherKind {
			a.Kind = cmp.Or(a.ArtifactType, a.Kind)
		}
		kinds = append(kinds, a.Kind)
		for _, further := range a.further {
			kinds = append(kinds, cmp.Or(cmp.Or(further.Kinds()...), further.Type())+" on "+a.Kind)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(kinds)))
}
