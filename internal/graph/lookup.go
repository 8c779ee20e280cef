package graph

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// probeDirectly is the most nodes whose cosign tags are cheaper to ask for than to list.
const probeDirectly = 4

// link is the way that a walk comes to a manifest.
type link struct {
	oci.Descriptor
	kind linkKind
	from digest.Digest
	// depth counts the attachment links between a root and from.
	depth     int
	cosignTag string
}

type linkKind int

const (
	toChild linkKind = iota
	toSubject
	toReferrer
	toCosign
	toAttestation
)

// lookup puts each question to the store once. It is safe for concurrent use.
type lookup struct {
	store  store.Source
	follow follow

	manifests parallel.Once[digest.Digest, *oci.Manifest]
	referrers parallel.Once[digest.Digest, []oci.Descriptor]
	cosign    parallel.Once[digest.Digest, []link]
	// tags holds every tag of the store, or nil if there are too many to list.
	tags          parallel.Once[struct{}, map[string]bool]
	bytes, probes atomic.Int64
}

// knowTags saves asking for tags that are not there.
func (l *lookup) knowTags(tags map[string]bool) {
	l.probes.Store(probeDirectly)
	_, _ = l.tags.Get(struct{}{}, func() (map[string]bool, error) { return tags, nil })
}

// know takes in a manifest that the caller has read.
func (l *lookup) know(m *oci.Manifest) {
	if m.Raw != nil {
		_, _ = l.manifests.Get(m.Digest, func() (*oci.Manifest, error) { return m, nil })
	}
}

// read returns nil for a manifest that is definitely not there.
func (l *lookup) read(ctx context.Context, d digest.Digest) (*oci.Manifest, error) {
	return l.manifests.Get(d, func() (*oci.Manifest, error) {
		if err := oci.Verifiable(d); err != nil {
			if l.follow.tolerant {
				return nil, nil
			}
			return nil, err
		}
		m, err := l.store.Manifest(ctx, string(d))
		if l.follow.damaged != nil && store.IsUnreadable(err) {
			l.follow.damaged(d, err)
			return nil, nil
		}
		if err == nil && l.bytes.Add(m.Size) > maxBytes {
			return nil, errTooLarge
		}
		return m, fault.NotFound.Ignore(err)
	})
}

// resolve returns the manifest that a link leads to. If the link's word will do,
// that is one without content, made of what the link says.
func (l *lookup) resolve(ctx context.Context, to link) (*oci.Manifest, error) {
	if l.follow.unread == nil || to.kind == toSubject || to.kind == toAttestation {
		return l.read(ctx, to.Digest)
	}
	enough, err := l.follow.unread(ctx, to)
	if err != nil {
		return nil, err
	}
	if !enough {
		return l.read(ctx, to.Digest)
	}
	m := &oci.Manifest{Descriptor: oci.Plain(to.Descriptor)}
	if to.kind == toReferrer {
		m.ArtifactType, m.Annotations, m.Subject = to.ArtifactType, to.Annotations, &oci.Descriptor{Digest: to.from}
	}
	return m, nil
}

// referrersOf returns what the store lists for a subject.
func (l *lookup) referrersOf(ctx context.Context, subject digest.Digest, depth int) ([]link, error) {
	entries, err := l.referrers.Get(subject, func() ([]oci.Descriptor, error) {
		entries, err := l.store.Referrers(ctx, subject, l.follow.artifactType)
		return oci.Unique(entries), err
	})
	return linksTo(entries, toReferrer, subject, depth), err
}

func linksTo(descs []oci.Descriptor, kind linkKind, from digest.Digest, depth int) []link {
	links := make([]link, len(descs))
	for i, desc := range descs {
		links[i] = link{Descriptor: desc, kind: kind, from: from, depth: depth}
	}
	return links
}

// cosignOf returns the cosign tags of a subject. It reads no manifest: registries meter those.
func (l *lookup) cosignOf(ctx context.Context, subject digest.Digest, depth int) ([]link, error) {
	links, err := l.cosign.Get(subject, func() ([]link, error) {
		candidates := attachment.CosignTags(subject)
		if l.probes.Add(1) > probeDirectly {
			if all := l.allTags(ctx); all != nil {
				candidates = slices.DeleteFunc(candidates, func(tag string) bool { return !all[tag] })
			}
		}
		links, err := parallel.Map(ctx, candidates, func(ctx context.Context, tag string) (link, error) {
			desc, err := l.store.Resolve(ctx, tag)
			return link{Descriptor: oci.Plain(desc), kind: toCosign, from: subject, cosignTag: tag}, fault.NotFound.Ignore(err)
		})
		return slices.DeleteFunc(links, func(to link) bool { return to.Digest == "" || !isCosign(to.cosignTag, to.Descriptor) }), err
	})
	links = slices.Clone(links)
	for i := range links {
		links[i].depth = depth
	}
	return links, err
}

func (l *lookup) allTags(ctx context.Context) map[string]bool {
	all, _ := l.tags.Get(struct{}{}, func() (map[string]bool, error) {
		if tags, complete := l.store.QuickTags(ctx); complete {
			return TagSet(tags), nil
		}
		return nil, nil
	})
	return all
}

// TagSet returns tags for looking up many.
func TagSet(tags []string) map[string]bool {
	set := make(map[string]bool, len(tags))
	for _, tag := range tags {
		set[tag] = true
	}
	return set
}

// walked reads manifests by digest through a lookup, so that they are not read again.
type walked struct {
	store.ManifestReader
	lookup *lookup
}

func (w walked) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	m, err := w.lookup.read(ctx, digest.Digest(reference))
	if m == nil && err == nil {
		err = fault.NotFound.Errorf("the manifest %s is not there", reference)
	}
	return m, err
}
