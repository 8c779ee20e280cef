// Package download fills a file with a blob over several connections, and
// continues in a file that an earlier run left unfinished.
package download

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/errgroup"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

const (
	// ResumableSize is the smallest download that is continued after an interruption.
	ResumableSize = 1 << 20
	// connections is high because each range of a hosted blob first waits for a redirect.
	connections = 16
)

// ToFile makes f hold exactly the verified content of blob. The caller has taken the blob's share of the budget, before it opened f.
func ToFile(ctx context.Context, blob store.Blob, f *os.File) error {
	if err := blob.Verifiable(); err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size() == blob.Size && Holds(f, blob.Descriptor) {
		return nil
	}
	if blob.Size < ResumableSize {
		if err := f.Truncate(0); err != nil {
			return err
		}
		_, err := blob.Stream(ctx, io.NewOffsetWriter(f, 0))
		return err
	}
	resumed := info.Size() > 0
	err = fill(ctx, blob, f)
	if fault.Check.Matches(err) && resumed {
		// What the earlier run left may be the bad part.
		err = fill(ctx, blob, f)
	}
	return err
}

// Holds reports whether r starts with the content that desc describes.
func Holds(r io.ReaderAt, desc oci.Descriptor) bool {
	if oci.Verifiable(desc.Digest) != nil {
		return false
	}
	got, err := desc.Digest.Algorithm().FromReader(io.NewSectionReader(r, 0, desc.Size))
	return err == nil && got == desc.Digest
}

func fill(ctx context.Context, blob store.Blob, f *os.File) error {
	file, err := openPartial(f, blob)
	if err != nil {
		return err
	}
	digester := blob.Digest.Algorithm().Digester()
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return file.hashInOrder(groupCtx, digester) })
	group.Go(func() error {
		err := fetchPieces(groupCtx, file)
		if errors.Is(err, store.ErrNoRanges) {
			return fetchInOneStream(groupCtx, file)
		}
		return err
	})
	if err = group.Wait(); err == nil {
		err = oci.Verify(blob.Digest, digester.Digest())
	}
	if fault.Check.Matches(err) {
		return errors.Join(err, f.Truncate(0))
	}
	if err != nil {
		return err
	}
	return f.Truncate(blob.Size)
}

func fetchPieces(ctx context.Context, file *partial) error {
	missing := file.missing()
	// Wait for the first answer to show that ranges work, before asking for more.
	// For a very large blob, skip that wait: a few wasted requests hardly matter there.
	cautious := len(missing) <= connections
	rangesWork := make(chan struct{})
	shares := &shares{budget: budget.From(ctx)}
	return parallel.Limited(ctx, connections, missing, func(ctx context.Context, p *piece) error {
		if cautious && p != missing[0] {
			select {
			case <-rangesWork:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		defer shares.take()()
		r, err := file.blob.Open(ctx, p.next, p.end)
		if err != nil {
			return err
		}
		defer r.Close()
		if p == missing[0] {
			close(rangesWork)
		}
		return file.receive(ctx, p, r)
	})
}

// shares gives each range that is fetched its part of the budget.
type shares struct {
	budget *budget.Budget
	own    sync.Mutex
}

// take finds a share that is free, or else waits for the download's own, so that downloads cannot block each other.
func (s *shares) take() (release func()) {
	if s.own.TryLock() {
		return s.own.Unlock
	}
	if release, ok := s.budget.TryBlob(store.CopyBufferSize); ok {
		return release
	}
	s.own.Lock()
	return s.own.Unlock
}

func fetchInOneStream(ctx context.Context, file *partial) error {
	missing := file.missing()
	at := missing[0].next
	r, err := file.blob.Open(ctx, at, file.blob.Size)
	if err != nil {
		return err
	}
	defer r.Close()
	for _, p := range missing {
		if _, err := io.CopyN(io.Discard, r, p.next-at); err != nil {
			return err
		}
		if err := file.receive(ctx, p, r); err != nil {
			return err
		}
		at = p.end
	}
	return nil
}

// hashInOrder follows the download, so that little is left to hash when it ends.
func (p *partial) hashInOrder(ctx context.Context, digester digest.Digester) error {
	buffer := make([]byte, store.CopyBufferSize)
	for _, piece := range p.pieces {
		select {
		case <-piece.complete:
		case <-ctx.Done():
			return ctx.Err()
		}
		if _, err := io.CopyBuffer(digester.Hash(), io.NewSectionReader(p.file, piece.start, piece.end-piece.start), buffer); err != nil {
			return err
		}
	}
	return nil
}
