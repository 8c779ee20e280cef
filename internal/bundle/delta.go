package bundle

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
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

// Lender implements store.Borrower. It skips the delta's own target, which the copy asks anyway.
func (d *delta) Lender(ctx context.Context, blob digest.Digest) store.BlobReader {
	others := slices.DeleteFunc(slices.Clone(d.Base().Blobs[blob]), func(name string) bool { return name == d.name })
	lender, _ := d.find(ctx, blob, others) // without a mount, ReadBlob asks again and tells why
	return lender
}

// CheckLoan implements store.Borrower.
func (d *delta) CheckLoan(ctx context.Context, blob digest.Digest) error {
	lender, err := d.find(ctx, blob, d.Base().Blobs[blob])
	if lender == nil && err == nil {
		_, err = d.StatBlob(ctx, blob)
	}
	return err
}

// find returns the target of one of the repositories that has the blob. It is nil, without an error, if all have said that they lack it.
func (d *delta) find(ctx context.Context, blob digest.Digest, repositories []string) (_ store.BlobReader, failure error) {
	s := d.restore
	for _, repository := range repositories {
		for _, prefix := range s.prefixes {
			ref := prefix.below(s.routing.pathOf(repository))
			lender, err := s.lenders.Get(ref.Path(), func() (store.Store, error) { return s.to.Open(ctx, ref, store.Read) })
			if err == nil {
				_, err = lender.StatBlob(ctx, blob)
			}
			if err == nil {
				return lender, nil
			}
			if failure == nil && !fault.NotFound.Matches(err) {
				failure = fmt.Errorf("look for it where the base %s is restored: %w", d.Base().Name, err)
			}
		}
	}
	return nil, failure
}

// ReadBlob serves a target that cannot mount, and a filter that reads a config. Without a lender, the layout's error names the base.
func (d *delta) ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	lender, err := d.find(ctx, desc.Digest, d.Base().Blobs[desc.Digest])
	if err != nil {
		return nil, err
	}
	if lender != nil {
		return lender.ReadBlob(ctx, desc, from, to)
	}
	return d.Layout.ReadBlob(ctx, desc, from, to)
}
