package removal

import (
	"context"
	"io"

	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Series is kind.Series for an attachment in s. It reads layers only if the manifest is not enough.
func Series(ctx context.Context, s store.BlobReader, m *oci.Manifest) (string, error) {
	return kind.Series(m, func(layer int) ([]kind.Part, error) { return recogniseVerified(ctx, store.BlobIn(s, m.Layers[layer])) })
}

// recogniseVerified reads all of the blob, since a delete must not rest on bytes that fail their digest.
func recogniseVerified(ctx context.Context, blob store.Blob) ([]kind.Part, error) {
	r, w := io.Pipe()
	go func() {
		_, err := blob.Stream(ctx, w)
		w.CloseWithError(err)
	}()
	parts, err := kind.Recognise(r)
	if _, err := io.Copy(io.Discard, r); err != nil {
		return nil, err
	}
	return parts, err
}
