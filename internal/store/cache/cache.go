// Package cache keeps a copy of what is read from a store in a local image layout.
package cache

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// Store reads through a cache. Tags are always resolved at the source.
type Store struct {
	store.Store
	cache    *layout.Layout
	writable bool
	warning  sync.Once

	// cached says for each blob that was read whether the cache has it.
	cached parallel.Once[digest.Digest, bool]
}

// Wrap puts the cache in dir in front of source. A cache that cannot be written
// is still read, and one that cannot be opened is done without.
func Wrap(ctx context.Context, source store.Store, dir string, download layout.Download) store.Store {
	s := &Store{Store: source}
	var err error
	s.cache, err = layout.Open(ctx, dir, layout.Options{Access: store.Create, Download: download})
	if err == nil {
		s.writable = true
		return s
	}
	var readErr error
	s.cache, readErr = layout.Open(ctx, dir, layout.Options{Access: store.Read})
	if readErr == nil {
		return s
	}
	notice.Warnf(ctx, "not using the cache: %v", err)
	return source
}

// Manifest implements store.Store.
func (s *Store) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	desc, err := s.Resolve(ctx, reference)
	if err != nil {
		return nil, err
	}
	if raw, err := store.BlobIn(s.cache, desc).Bytes(ctx, oci.MaxManifestSize); err == nil {
		return oci.Parse(raw, desc.MediaType, desc.Digest.Algorithm())
	}
	m, err := s.Store.Manifest(ctx, string(desc.Digest))
	if err != nil {
		return nil, err
	}
	_, err = s.fill(ctx, store.BytesBlob(m.Descriptor, m.Raw))
	return m, err
}

// ReadBlob implements store.Store.
func (s *Store) ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	cached, err := s.cached.Get(desc.Digest, func() (bool, error) { return s.fill(ctx, store.BlobIn(s.Store, desc)) })
	if err != nil {
		return nil, err
	}
	if cached {
		return s.cache.ReadBlob(ctx, desc, from, to)
	}
	return s.Store.ReadBlob(ctx, desc, from, to)
}

// fill reports whether the cache now holds a sound copy of blob.
func (s *Store) fill(ctx context.Context, blob store.Blob) (bool, error) {
	if !s.writable {
		return s.cache.CheckBlob(ctx, blob.Descriptor) == nil, ctx.Err()
	}
	_, err := s.cache.PutBlob(ctx, blob)
	if _, local := errors.AsType[*fs.PathError](err); local {
		s.warning.Do(func() { notice.Warnf(ctx, "not filling the cache: %v", err) })
		return false, nil
	}
	return err == nil, err
}

// Close implements store.Store.
func (s *Store) Close() error { return errors.Join(s.cache.Close(), s.Store.Close()) }
