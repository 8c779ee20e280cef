package registry

import (
	"context"
	"io"
	"net/http"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/readahead"
	"github.com/affix-oci/affix/internal/store/registry/upload"
)

// StatBlob implements store.Store. The size is -1 if the registry does not tell it.
func (r *Repository) StatBlob(ctx context.Context, d digest.Digest) (int64, error) {
	got, err := r.api.Call(ctx, r.api.Request(http.MethodHead, "blobs/"+string(d)), 0)
	return got.Length, err
}

// ReadBlob implements store.Store. The reader continues by itself after a cut.
func (r *Repository) ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	if isEmptyBlob(desc) {
		return http.NoBody, nil
	}
	reader := &blobReader{ctx: ctx, repo: r, desc: desc, at: from, end: to}
	if err := reader.connect(); err != nil {
		return nil, err
	}
	return reader, nil
}

// isEmptyBlob reports whether the content of desc is known without asking. zot
// takes a blob of zero bytes, and then often answers 404 for it.
func isEmptyBlob(desc oci.Descriptor) bool {
	return desc.Size == 0 && desc.Digest.Validate() == nil && desc.Digest == desc.Digest.Algorithm().FromBytes(nil)
}

// PutBlob implements store.Store.
func (r *Repository) PutBlob(ctx context.Context, blob store.Blob) (digest.Digest, error) {
	if borrower, ok := blob.Origin.(store.Borrower); ok && blob.MountFrom == nil {
		blob.MountFrom = borrower.Lender(ctx, blob.Digest)
	}
	var from upload.From
	for _, holder := range []store.BlobReader{blob.MountFrom, blob.Origin} {
		if other, ok := holder.(*Repository); ok && other.api.Host() == r.api.Host() && other.api.Name != r.api.Name {
			from.Mount = other.api.Name
		}
	}
	// Within one registry the download shares the upload's slot of the host's limit, and so stays one stream.
	if origin, ok := blob.Origin.(*Repository); ok && origin.api.Host() != r.api.Host() {
		blob, from.Registry = readahead.ForUpload(blob), origin.api.Client
	}
	return r.uploads.Put(ctx, blob, from)
}
