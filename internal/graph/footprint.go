package graph

import (
	"context"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// Footprint holds the size of each manifest and blob of some images, so that what they share counts once.
type Footprint map[digest.Digest]int64

// Size adds it all up.
func (f Footprint) Size() (total int64) {
	for _, size := range f {
		total += size
	}
	return total
}

// Footprint returns that of m with the platforms that are there. Attachments are not part of it.
func (v *View) Footprint(ctx context.Context, m *oci.Manifest) (Footprint, error) {
	var mu sync.Mutex
	footprint := Footprint{}
	err := parallel.Crawl(ctx, func(add func(parallel.Job)) {
		var take func(*oci.Manifest)
		take = func(m *oci.Manifest) {
			mu.Lock()
			defer mu.Unlock()
			if _, isKnown := footprint[m.Digest]; isKnown {
				return
			}
			for _, desc := range append(m.Blobs(), m.Descriptor) {
				footprint[desc.Digest] = max(0, desc.Size)
			}
			for _, entry := range slices.DeleteFunc(slices.Clone(m.Children), func(entry oci.Descriptor) bool { return !attachment.IsPlatform(entry) }) {
				add(func(ctx context.Context) error {
					got, err := v.read(ctx, entry.Digest)
					if got.manifest != nil {
						take(got.manifest)
					}
					return err
				})
			}
		}
		take(m)
	})
	return footprint, err
}
