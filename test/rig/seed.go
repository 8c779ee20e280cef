package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// The artifact types that tests attach.
const (
	SBOM      = "application/spdx+json"
	Signature = "application/vnd.example.signature"
)

// Repository opens a repository behind the proxy as a store.
func (p *Proxy) Repository(name string) *registry.Repository {
	c := client.New(client.Connection{Registry: p.Host, PlainHTTP: true})
	return registry.New(c, name, registry.Options{Access: store.Create, Disposable: held.DisposableListings, DisposableCheaply: held.DisposableListingsCheaply})
}

// Stores opens an empty store for each way of keeping referrers.
var Stores = map[string]func(T) store.Store{
	"registry with API":       func(t T) store.Store { return Start(t, Olareg(SmallPages)).Repository("app") },
	"registry with tags":      func(t T) store.Store { return Start(t, Olareg(NoAPI)).Repository("app") },
	"layout with entries":     func(t T) store.Store { return Layout(t, t.TempDir(), layout.ByEntry) },
	"layout with tags":        func(t T) store.Store { return Layout(t, t.TempDir(), layout.ByTag) },
	"layout with annotations": func(t T) store.Store { return Layout(t, t.TempDir(), layout.ByAnnotation) },
}

// Layout opens, or makes, the layout in dir.
func Layout(t T, dir string, convention layout.Convention) store.Store {
	l, err := layout.Open(context.Background(), dir, layout.Options{Access: store.Create, Referrers: convention})
	Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// Noise returns bytes that do not compress, the same for the same seed.
func Noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// Seeder puts content straight into a store. Commit lists the referrers.
type Seeder struct {
	T     T
	Store store.Store

	changes   store.Changes
	hasConfig bool
}

// Artifact describes a manifest with a single file, whose content is its name.
type Artifact struct {
	Name    string
	Type    string
	Tag     string
	Subject *oci.Manifest
	Created time.Time
}

// Put stores a 1.1 image manifest.
func (s *Seeder) Put(a Artifact) *oci.Manifest {
	s.T.Helper()
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, ArtifactType: a.Type, Config: oci.Plain(ocispec.DescriptorEmptyJSON)}
	doc.SchemaVersion = 2
	if a.Type == "" {
		doc.ArtifactType = "application/vnd.example.app"
	}
	layer := s.Blob([]byte(a.Name))
	layer.Annotations = map[string]string{ocispec.AnnotationTitle: "file"}
	doc.Layers = []oci.Descriptor{layer}
	if a.Subject != nil {
		doc.Subject = new(oci.Plain(a.Subject.Descriptor))
	}
	if !a.Created.IsZero() {
		doc.Annotations = map[string]string{ocispec.AnnotationCreated: a.Created.Format(time.RFC3339)}
	}
	if !s.hasConfig {
		s.hasConfig = true
		s.Blob(ocispec.DescriptorEmptyJSON.Data)
	}
	m, err := oci.Encode(doc)
	Must(s.T, err)
	return s.Manifest(m, a.Tag)
}

// Blob stores data as a layer.
func (s *Seeder) Blob(data []byte) oci.Descriptor {
	s.T.Helper()
	desc := oci.Describe(ocispec.MediaTypeImageLayer, data)
	_, err := s.Store.PutBlob(context.Background(), store.BytesBlob(desc, data))
	Must(s.T, err)
	return desc
}

// Manifest stores m.
func (s *Seeder) Manifest(m *oci.Manifest, tag string) *oci.Manifest {
	s.T.Helper()
	Must(s.T, s.Store.PutManifest(context.Background(), m, tag))
	if s.changes == nil {
		s.changes = store.Changes{}
	}
	s.changes.Add(m)
	return m
}

// Index stores an index that gives each child a platform of its own.
func (s *Seeder) Index(tag string, children ...*oci.Manifest) *oci.Manifest {
	s.T.Helper()
	architectures := []string{"amd64", "arm64", "arm", "386", "ppc64le", "s390x", "riscv64", "loong64"}
	var entries []oci.Descriptor
	for i, child := range children {
		entry := oci.Plain(child.Descriptor)
		if !child.IsIndex() {
			entry.Platform = &ocispec.Platform{OS: "linux", Architecture: architectures[i%len(architectures)]}
		}
		entries = append(entries, entry)
	}
	m, err := oci.Encode(oci.NewIndex(entries))
	Must(s.T, err)
	return s.Manifest(m, tag)
}

// Release stores an index of platforms, with signed SBOMs on it and on each of them.
func (s *Seeder) Release(tag string, platforms, sboms int) *oci.Manifest {
	s.T.Helper()
	var subjects []*oci.Manifest
	for i := range platforms {
		subjects = append(subjects, s.Put(Artifact{Name: fmt.Sprint(tag, " platform ", i)}))
	}
	index := s.Index(tag, subjects...)
	for i, subject := range append(subjects, index) {
		for j := range sboms {
			sbom := s.Put(Artifact{Name: fmt.Sprint(tag, " sbom ", i, j), Type: SBOM, Subject: subject})
			s.Put(Artifact{Name: fmt.Sprint(tag, " signature ", i, j), Type: Signature, Subject: sbom})
		}
	}
	s.Commit()
	return index
}

// Commit lists the referrers and commits the store.
func (s *Seeder) Commit() {
	s.T.Helper()
	Must(s.T, s.Store.UpdateReferrers(context.Background(), s.changes))
	Must(s.T, s.Store.Commit(context.Background()))
	s.changes = nil
}
