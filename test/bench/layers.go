//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// layerSizes are those of each platform of the large image, in MiB.
var layerSizes = []int64{120, 40, 12, 3, 1}

// largeImages holds a registry for each scale. All works only read it, so it is filled once.
var largeImages = map[int]*rig.Proxy{}

// largeImage returns a distribution 3 with an index of two platforms at app:v1.
func largeImage(scale int) *rig.Proxy {
	if largeImages[scale] != nil {
		return largeImages[scale]
	}
	p := rig.Start(whole, rig.Distribution3)
	seeder := &rig.Seeder{T: whole, Store: p.Repository("app")}
	layers, err := parallel.Map(ctx, parallel.Indexes(2*len(layerSizes)), func(ctx context.Context, i int) (oci.Descriptor, error) {
		blob := noiseBlob(byte(i), layerSizes[i%len(layerSizes)]*int64(scale)<<20)
		d, err := seeder.Store.PutBlob(ctx, blob)
		blob.Digest = d
		return blob.Descriptor, err
	})
	rig.Must(whole, err)
	half := len(layerSizes)
	seeder.Index("v1", putImage(seeder, "amd64", layers[:half]), putImage(seeder, "arm64", layers[half:]))
	largeImages[scale] = p
	return p
}

// noiseBlob is a layer of random bytes that needs no memory.
func noiseBlob(seed byte, size int64) store.Blob {
	desc := oci.Descriptor{MediaType: ocispec.MediaTypeImageLayerGzip, Size: size}
	return store.Blob{Descriptor: desc, Open: func(_ context.Context, from, to int64) (io.ReadCloser, error) {
		noise := rand.NewChaCha8([32]byte{seed})
		_, err := io.CopyN(io.Discard, noise, from)
		return io.NopCloser(io.LimitReader(noise, to-from)), err
	}}
}

// putImage stores the config and the manifest of a container image.
func putImage(seeder *rig.Seeder, architecture string, layers []oci.Descriptor) *oci.Manifest {
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Layers: layers}
	doc.SchemaVersion = 2
	doc.Config = seeder.Blob(fmt.Appendf(nil, `{"os":"linux","architecture":%q,"rootfs":{"type":"layers","diff_ids":[%q]}}`, architecture, layers[0].Digest))
	doc.Config.MediaType = ocispec.MediaTypeImageConfig
	m, err := oci.Encode(doc)
	rig.Must(seeder.T, err)
	return seeder.Manifest(m, "")
}

// largeManifests is the index and its two platforms.
const largeManifests = 3

func copyImage(source, target link) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		from := source.before(shared, largeImage(scale))
		return each(map[string]string{affix: "affix copy FROM TO", "crane": "crane copy FROM TO"}, func(s *scope, program string) (trial, map[string][]string) {
			to := target.start(s, rig.Distribution3)
			check := func([]byte) string {
				return lost(s, program, largeManifests-len(reachable(s, to.direct.Repository("app"))), largeManifests)
			}
			return trial{sites: []*site{from, to}, check: check}, map[string][]string{"FROM": {from.host + "/app:v1"}, "TO": {to.host + "/app:v1"}}
		})
	}
}

// backUpImage has oras write a plain tar, which is the only archive that it writes.
func backUpImage(source link, file string) func(*scope, int) map[string]setUp {
	return func(shared *scope, scale int) map[string]setUp {
		from := source.before(shared, largeImage(scale))
		return each(map[string]string{affix: "affix backup FROM -o FILE", "oras": "oras backup FROM -o FILE"}, func(s *scope, program string) (trial, map[string][]string) {
			path := filepath.Join(s.TempDir(), map[string]string{affix: file, "oras": "image.tar"}[program])
			check := func([]byte) string {
				return lost(s, program, largeManifests-len(reachable(s, readLayout(s, path))), largeManifests)
			}
			return trial{sites: []*site{from}, check: check}, map[string][]string{"FROM": {from.host + "/app:v1"}, "FILE": {path}}
		})
	}
}

func readLayout(s *scope, path string) *layout.Layout {
	l, err := layout.Open(ctx, path, layout.Options{Access: store.Read})
	rig.Must(s, err)
	s.Cleanup(func() { _ = l.Close() })
	return l
}
