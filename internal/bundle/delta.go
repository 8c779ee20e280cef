package bundle

import (
	"context"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
)

// delta is one repository of a bundle that leaves blobs to its base. If the target
// repository lacks such a blob, it comes from another repository that the base has filled.
type delta struct {
	*layout.Layout
	name    string
	restore *Restore
}

var _ store.Borrower = (*delta)(nil)

// Lender implements store.Borrower.
func (d *delta) Lender(ctx context.Context, blob digest.Digest) store.BlobReader {
	s := d.restore
	for _, repository := range d.Base().Blobs[blob] {
		if repository == d.name {
			continue // the copy asks its own target anyway
		}
		for _, prefix := range s.prefixes {
			ref := prefix.below(s.routing.pathOf(repository))
			lender, err := s.lenders.Get(ref.Path(), func() (store.Store, error) { return s.to.Open(ctx, ref, store.Read) })
			if err != nil {
				continue
			}
			if _, err := lender.StatBlob(ctx, blob); err == nil {
				return lender
			}
		}
	}
	return nil
}

// ReadBlob serves a target that cannot mount. Without a lender, the layout's error names the base.
func (d *delta) ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	if lender := d.Lender(ctx, desc.Digest); lender != nil {
		return lender.ReadBlob(ctx, desc, from, to)
	}
	return d.Layout.ReadBlob(ctx, desc, from, to)
}
