package layout

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

var errReadOnly = fault.Other.Errorf("the layout is open for reading only")

// staging holds the changes since the last commit.
type staging struct {
	puts        []put
	bundled     []entry          // entries that belong to a repository
	kept        []oci.Descriptor // entries found in place
	untags      []string
	deletes     []*oci.Manifest
	blobDeletes []digest.Digest
	unused      []oci.Descriptor
	changes     []store.Changes
	dirs        []string // where blobs were added
}

type put struct {
	manifest *oci.Manifest
	tag      string
}

func (s *staging) touch(dir string) {
	if !slices.Contains(s.dirs, dir) {
		s.dirs = append(s.dirs, dir)
	}
}

// named returns the digests that were deleted by name.
func (s *staging) named() map[digest.Digest]bool {
	gone := map[digest.Digest]bool{}
	for _, m := range s.deletes {
		gone[m.Digest] = true
	}
	for _, d := range s.blobDeletes {
		gone[d] = true
	}
	return gone
}

func (l *Layout) stage(change func(*staging)) error {
	if l.opts.Access == store.Read {
		return errReadOnly
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.staged)
	return nil
}

// Commit writes index.json once, then removes what the changes left unused.
func (l *Layout) Commit(ctx context.Context) error {
	if l.opts.Access == store.Read {
		return nil
	}
	m := &merge{layout: l}
	if err := m.commit(ctx); err != nil {
		return fmt.Errorf("update the layout %s: %w", l.path, err)
	}
	if err := l.sweep(ctx, m.staged, m.superseded); err != nil {
		return fmt.Errorf("remove unused blobs from the layout %s: %w", l.path, err)
	}
	return nil
}
