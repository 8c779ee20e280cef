package graph_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// source counts the reads of each manifest, and can lose manifests and list false referrers.
type source struct {
	store.Source
	*rig.Seeder
	lost     map[digest.Digest]bool
	falsely  map[digest.Digest]*oci.Manifest
	mu       sync.Mutex
	reads    map[string]int
	listings map[digest.Digest]int
}

func newSource(t *testing.T) *source {
	s := rig.Layout(t, t.TempDir(), layout.ByEntry)
	return &source{
		Source: s, Seeder: &rig.Seeder{T: t, Store: s},
		lost: map[digest.Digest]bool{}, falsely: map[digest.Digest]*oci.Manifest{}, reads: map[string]int{}, listings: map[digest.Digest]int{},
	}
}

func (s *source) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	s.mu.Lock()
	s.reads[reference]++
	s.mu.Unlock()
	if s.lost[digest.Digest(reference)] {
		return nil, fault.NotFound.Errorf("lost")
	}
	return s.Source.Manifest(ctx, reference)
}

func (s *source) Referrers(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error) {
	s.mu.Lock()
	s.listings[subject]++
	s.mu.Unlock()
	entries, err := s.Source.Referrers(ctx, subject, artifactType)
	if m := s.falsely[subject]; m != nil {
		entries = append(entries, m.Entry())
	}
	return entries, err
}

func (s *source) walk(t *testing.T, opts graph.Walk, from ...*oci.Manifest) *graph.Graph {
	t.Helper()
	s.Commit()
	var roots []graph.Root
	for _, m := range from {
		roots = append(roots, graph.Root{Descriptor: m.Descriptor})
	}
	g, err := graph.NewView(s).Walk(t.Context(), roots, opts)
	rig.Must(t, err)
	return g
}

func holdsExactly(t *testing.T, g *graph.Graph, want ...*oci.Manifest) {
	t.Helper()
	missing := slices.ContainsFunc(want, func(m *oci.Manifest) bool { return !slices.Contains(g.Nodes, g.Node(m.Digest)) })
	if missing || len(g.Nodes) != len(want) {
		t.Fatalf("%d nodes, want %d; one is missing: %t", len(g.Nodes), len(want), missing)
	}
}

const everything = graph.Children | graph.Subjects | graph.Attachments

func trustAll(context.Context, graph.Edge) (bool, error) { return true, nil }

func TestAWalkAsksEachQuestionOnce(t *testing.T) {
	s := newSource(t)
	shared := s.Put(rig.Artifact{Name: "shared"})
	first, second := s.Index("", shared), s.Index("", shared, shared)
	sbom := s.Put(rig.Artifact{Name: "sbom", Subject: shared})
	signature := s.Put(rig.Artifact{Name: "signature", Tag: attachment.CosignTags(sbom.Digest)[0]})
	g := s.walk(t, graph.Walk{Follow: everything}, first, second)
	holdsExactly(t, g, first, second, shared, sbom, signature)
	for _, n := range g.Nodes {
		if n.Manifest == nil || s.reads[string(n.Digest)] != 1 || s.listings[n.Digest] != 1 {
			t.Errorf("%s: %d reads and %d listings", n.Digest, s.reads[string(n.Digest)], s.listings[n.Digest])
		}
	}
}

func TestATrustedNodeHasNoManifest(t *testing.T) {
	s := newSource(t)
	image := s.Put(rig.Artifact{Name: "image"})
	s.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: image})
	a := s.walk(t, graph.Walk{Follow: everything, Trust: trustAll}, image).Roots[0].Attachments[0]
	if a.Manifest != nil || a.Type() != rig.SBOM || len(s.reads) > 0 {
		t.Fatalf("%+v after the reads %v", a.Node, s.reads)
	}
}

func TestASubjectComesWithoutItsOtherAttachments(t *testing.T) {
	s := newSource(t)
	image := s.Put(rig.Artifact{Name: "image"})
	sbom, other := s.Put(rig.Artifact{Name: "sbom", Subject: image}), s.Put(rig.Artifact{Name: "other", Subject: image})
	holdsExactly(t, s.walk(t, graph.Walk{Follow: everything}, sbom), sbom, image)
	holdsExactly(t, s.walk(t, graph.Walk{Follow: everything | graph.Siblings}, sbom), sbom, image, other)
}

func TestASelectorDoesNotDependOnTheOtherRoots(t *testing.T) {
	s := newSource(t)
	image := s.Put(rig.Artifact{Name: "image"})
	sbom, note := s.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: image}), s.Put(rig.Artifact{Name: "note", Subject: image})
	signature := s.Put(rig.Artifact{Name: "signature", Subject: sbom})
	g := s.walk(t, graph.Walk{Follow: everything, Select: graph.Selector{Types: []string{rig.SBOM}}.Direct()}, sbom, image)
	holdsExactly(t, g, image, sbom, signature)
	if left := g.Roots[1].NotSelected; len(left) != 1 || left[0].Digest != note.Digest {
		t.Fatal(left)
	}
}

func TestAFalseListLeadsNowhere(t *testing.T) {
	s := newSource(t)
	image, stranger := s.Put(rig.Artifact{Name: "image"}), s.Put(rig.Artifact{Name: "stranger"})
	below := s.Put(rig.Artifact{Name: "below", Subject: stranger})
	farBelow := s.Put(rig.Artifact{Name: "far below", Subject: below})
	s.falsely[image.Digest] = stranger
	g := s.walk(t, graph.Walk{Follow: everything}, image)
	holdsExactly(t, g, image)
	if len(g.Roots[0].Stale) != 1 || s.reads[string(farBelow.Digest)] > 0 || g.Verify(t.Context()) != nil {
		t.Fatal(g.Roots[0].Stale, s.reads, g.Verify(t.Context()))
	}
	// It must not keep the walk from a true way to the same manifests.
	holdsExactly(t, s.walk(t, graph.Walk{Follow: everything}, image, s.Index("", stranger)), image, s.Index("", stranger), stranger, below, farBelow)
}

func TestACycleIsFoundEvenIfListsAreTrusted(t *testing.T) {
	s := newSource(t)
	image := s.Put(rig.Artifact{Name: "image"})
	s.falsely[s.Put(rig.Artifact{Name: "sbom", Subject: image}).Digest] = image
	if err := s.walk(t, graph.Walk{Follow: everything, Trust: trustAll}, image).Verify(t.Context()); !fault.Check.Matches(err) {
		t.Fatal(err)
	}
}

func TestAPartialIndexNamesItsPlatforms(t *testing.T) {
	s := newSource(t)
	amd64, arm64 := s.Put(rig.Artifact{Name: "amd64"}), s.Put(rig.Artifact{Name: "arm64"})
	s.lost[amd64.Digest] = true
	err := s.walk(t, graph.Walk{Follow: everything}, s.Index("", amd64, arm64)).Verify(t.Context())
	if !errors.Is(err, graph.ErrSomePlatforms) || !strings.HasSuffix(err.Error(), ": linux/arm64") {
		t.Fatal(err)
	}
}

func TestPickingPlatforms(t *testing.T) {
	s := newSource(t)
	amd64, arm64, arm := s.Put(rig.Artifact{Name: "amd64"}), s.Put(rig.Artifact{Name: "arm64"}), s.Put(rig.Artifact{Name: "arm"})
	index := s.Index("v1", amd64, arm64, arm)
	s.Index("nested", index)
	s.Commit()
	for i, c := range []struct {
		tag, architectures string
		anyOf              bool
		want               *oci.Manifest
	}{
		{"v1", "arm64", false, arm64},
		{"nested", "arm64", false, arm64},
		{"v1", "amd64 arm64 arm", false, index},
		{"v1", "amd64 arm64 s390x", true, s.Index("", amd64, arm64)},
		{"v1", "amd64 s390x", false, nil},
		{"v1", "s390x", true, nil},
	} {
		pick := graph.Pick{AnyOf: c.anyOf}
		for architecture := range strings.FieldsSeq(c.architectures) {
			pick.Platforms = append(pick.Platforms, ocispec.Platform{OS: "linux", Architecture: architecture})
		}
		root, err := graph.ResolveRoot(t.Context(), s, c.tag, pick)
		if c.want == nil && !fault.NotFound.Matches(err) || c.want != nil && root.Digest != c.want.Digest {
			t.Errorf("case %d: %s, %v", i, root.Digest, err)
		}
	}
}
