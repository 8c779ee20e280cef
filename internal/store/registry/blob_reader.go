package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// newLinks is how often the registry is asked for another link, when its storage refuses one.
const newLinks = 2

type blobReader struct {
	ctx      context.Context
	repo     *Repository
	desc     oci.Descriptor
	at, end  int64
	body     io.ReadCloser
	noRanges bool
	backoff  client.Backoff
}

func (b *blobReader) Read(p []byte) (int, error) {
	for b.at < b.end {
		n, err := b.body.Read(p[:min(int64(len(p)), b.end-b.at)])
		b.at += int64(n)
		if n > 0 {
			b.backoff = client.Backoff{}
			return n, nil
		}
		if err == nil {
			return 0, nil
		}
		if errors.Is(err, io.EOF) {
			return 0, store.SizeMismatch(b.desc, b.at) // a cut would be ErrUnexpectedEOF
		}
		_ = b.body.Close()
		if err := b.backoff.Wait(b.ctx, b.cut(err)); err != nil {
			return 0, err
		}
		if err := b.connect(); err != nil {
			return 0, err
		}
	}
	return 0, io.EOF
}

func (b *blobReader) Close() error { return b.body.Close() }

func (b *blobReader) cut(err error) error {
	return client.NetworkError{Err: fmt.Errorf("download of %s cut at byte %d: %w", b.desc.Digest, b.at, err)}
}

func (b *blobReader) connect() error {
	for {
		err := b.connectOnce()
		if err == nil {
			return nil
		}
		if err := b.backoff.Wait(b.ctx, err); err != nil {
			return err
		}
	}
}

// connectOnce always starts at the registry, as a storage URL may have expired.
func (b *blobReader) connectOnce() error {
	request := b.repo.api.Request(http.MethodGet, "blobs/"+string(b.desc.Digest))
	request.Download = b.end - b.at
	middle := b.end < b.desc.Size
	ranged := (b.at > 0 || middle) && !b.noRanges
	if ranged {
		request = request.With("Range", fmt.Sprintf("bytes=%d-%d", b.at, b.end-1))
	} else if middle {
		return store.ErrNoRanges
	}
	resp, err := b.repo.api.Open(b.ctx, request)
	for try := 0; try < newLinks && client.Refusal(err).LinkRefused(); try++ {
		resp, err = b.repo.api.Open(b.ctx, request)
	}
	if ranged && client.Refusal(err).MayRefuseRange() {
		b.noRanges = true
		return b.connectOnce()
	}
	if err != nil {
		return err
	}
	if err := b.seek(resp, middle); err != nil {
		_ = resp.Body.Close()
		return err
	}
	b.body = resp.Body
	return nil
}

// seek checks that resp holds the bytes asked for, and skips to them if it holds the whole blob.
func (b *blobReader) seek(resp *http.Response, middle bool) error {
	if resp.StatusCode == http.StatusPartialContent {
		var first, last, total int64
		fields, _ := fmt.Sscanf(resp.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &total)
		if fields == 3 && total != b.desc.Size {
			return store.SizeMismatch(b.desc, total)
		}
		if fields < 2 || first != b.at || last < b.end-1 {
			b.noRanges = true
			return b.cut(errors.New("the registry sent another range than was asked for"))
		}
		return nil
	}
	if resp.ContentLength >= 0 && resp.ContentLength != b.desc.Size {
		return store.SizeMismatch(b.desc, resp.ContentLength)
	}
	if middle {
		return store.ErrNoRanges
	}
	if _, err := io.CopyN(io.Discard, resp.Body, b.at); err != nil {
		return b.cut(err)
	}
	return nil
}
