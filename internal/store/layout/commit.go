package layout

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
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
}

type put struct {
	manifest *oci.Manifest
	tag      string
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

func (l *Layout) takeStaged() (staged staging) {
	l.mu.Lock()
	defer l.mu.Unlock()
	staged, l.staged = l.staged, staging{}
	return staged
}

// syncBlobs makes the names of new blobs durable.
func (l *Layout) syncBlobs() (err error) {
	l.unsynced.Range(func(dir, _ any) bool {
		l.unsynced.Delete(dir)
		if err = safefile.SyncDir(dir.(string)); err != nil {
			l.unsynced.Store(dir, true)
		}
		return err == nil
	})
	return err
}

// Commit writes index.json once, then removes what the changes left unused. If it fails, the changes are dropped.
func (l *Layout) Commit(ctx context.Context) error {
	if l.opts.Access == store.Read {
		return nil
	}
	l.committing.Lock()
	defer l.committing.Unlock()
	m := &merge{layout: l}
	if err := m.commit(ctx); err != nil {
		return fmt.Errorf("update the layout %s: %w", l.path, err)
	}
	l.superseded = append(l.superseded, m.superseded...)
	if err := l.sweep(ctx, m.staged); err != nil {
		return fmt.Errorf("remove unused blobs from the layout %s: %w", l.path, err)
	}
	return nil
}
