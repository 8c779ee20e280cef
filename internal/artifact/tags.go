package artifact

import (
	"context"
	"sync"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Tag points more tags at the manifest that reference names, and returns it.
func Tag(ctx context.Context, s store.Target, reference string, tags []string) (*oci.Manifest, error) {
	wait := ResolveAhead(ctx, s, tags)
	m, err := s.Manifest(ctx, reference)
	wait(err)
	if err != nil {
		return nil, err
	}
	if err := store.PutTags(ctx, s, m, tags); err != nil {
		return nil, err
	}
	return m, s.Commit(ctx)
}

// ResolveAhead asks in the background about tags that are going to be set. A registry
// store has to know what a tag points to before it moves it, and remembers these
// answers. Call wait with the outcome of the work that went on meanwhile.
func ResolveAhead(ctx context.Context, s store.ManifestReader, tags []string) (wait func(failure error)) {
	ctx, cancel := context.WithCancel(ctx)
	var asking sync.WaitGroup
	asking.Go(func() {
		_ = parallel.Each(ctx, tags, func(ctx context.Context, tag string) error {
			_, _ = s.Resolve(ctx, tag) // the store asks again if this fails
			return nil
		})
	})
	return func(failure error) {
		defer cancel()
		if failure != nil {
			cancel()
		}
		asking.Wait()
	}
}
